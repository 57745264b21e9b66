"""The reader of Matrix Market files."""

import io
import re
import warnings
from pathlib import Path

from scipy import sparse

from nbmf_zoo.data._convert import as_matrix
from nbmf_zoo.data._errors import DataError
from nbmf_zoo.data._formats.decoding import text_of
from nbmf_zoo.data._formats.request import Request
from nbmf_zoo.data._matrix import Matrix
from nbmf_zoo.data._memory import require_room_for

# The banner, the comments and the line of sizes.
_HEADER = re.compile(rb"(?:[ \t]*(?:%.*)?\n)*.*\n")
_FORTRAN_EXPONENT = re.compile(rb"(?<=[\d.])[dD](?=[+-]?\d)")
_BROKEN_NUMBER = re.compile(rb"^[^%\n]*?[\d.][^\d\s.eE%+-].*", re.M)


def read_mtx(request: Request, path: Path | None = None) -> Matrix:
    """Return the matrix in a Matrix Market file: the one at `path`, or else the request's."""
    from scipy import io as files  # Slow to import.

    # SciPy takes only plain text that ends in a line break.
    text = text_of(request, path).strip().encode() + b"\n"
    rows, columns, entries, layout, field, symmetry = files.mminfo(io.BytesIO(text))
    require_room_for((rows, columns), entries if layout == "coordinate" else None)
    header, body = _parts(text)
    if layout == "array" and symmetry != "general":
        # SciPy would fill up a short triangle with zeros.
        entries = rows * (rows - 1 if symmetry == "skew-symmetric" else rows + 1) // 2
        if (found := len(body.split())) < entries:
            raise DataError(f"It has {found:,} of its {entries:,} values. It may be cut short.")
    values = _parsed(header + body)
    if not sparse.issparse(values):
        return as_matrix(values)
    summed = values.tocsr()
    if field == "pattern":
        summed.data = summed.data.clip(-1, 1)
    elif summed.nnz < values.nnz:
        # SciPy mirrors every entry, which doubles those of a file that lists both triangles.
        listed = _parsed(
            re.sub(rb"(?i)\S*(symmetric|hermitian)", b"general", header, count=1) + body
        )
        if (once := listed.tocsr()).nnz < listed.nnz:
            request.notes.append("Summed the entries that are given for the same cell.")
        if (sparse.triu(once, 1).multiply(once.T)).count_nonzero() and symmetry != "general":
            if (once != (-once.T if symmetry == "skew-symmetric" else once.T)).nnz:
                raise DataError(
                    f"It is declared {symmetry}, but lists both triangles, and they differ. List "
                    "one, or declare it general in line 1."
                )
            summed = once
    return as_matrix(summed)


def _parsed(text: bytes) -> sparse.coo_array:
    """Return what SciPy reads, which for the layout `array` is a NumPy array."""
    from scipy import io as files  # Slow to import.

    with warnings.catch_warnings():
        # SciPy warns that the class of its sparse results will change. Either class will do.
        warnings.simplefilter("ignore", DeprecationWarning)
        return files.mmread(io.BytesIO(text))


def _parts(text: bytes) -> tuple[bytes, bytes]:
    """Return the header and the entries, rewritten so that SciPy reads every value to its end.

    SciPy stops silently at the first character that it does not expect, so that `2,5` would be 2,
    and `1e+05` in a file of integers 1. So integers are declared real, Fortran's exponents are
    translated, and any other stray character in a number raises a `DataError`.
    """
    end = found.end() if (found := _HEADER.match(text)) else 0
    header = re.sub(rb"(?i)\A(.*?)(unsigned-)?integer", rb"\1real", text[:end])
    body = text[end:]
    # The patterns are slow on a large file, so they run only if it has an unusual character.
    if body.translate(None, b"0123456789.eE+- \t\n"):
        body = _FORTRAN_EXPONENT.sub(b"e", body)
        if broken := _BROKEN_NUMBER.search(body):
            line = header.count(b"\n") + body.count(b"\n", 0, broken.start()) + 1
            raise DataError(
                f"Line {line} reads {broken[0].decode()[:60]!r}. Write plain numbers, with a "
                "decimal point and only spaces between them."
            )
    return header, body
