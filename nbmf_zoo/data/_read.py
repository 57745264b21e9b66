"""Reading a matrix from a file."""

import os
import warnings
from collections.abc import Iterable
from pathlib import Path

from nbmf_zoo.data._delimited import split_cells
from nbmf_zoo.data._errors import DataError
from nbmf_zoo.data._matrix import Matrix
from nbmf_zoo.data._table import interpret


def read(
    path: str | os.PathLike[str],
    *,
    delimiter: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    row_labels: bool | None = None,
    missing: str | Iterable[str] = (),
) -> Matrix:
    """Read a CSV or TSV file, gzipped or not, keeping its orientation and its labels as text.

    What is left as `None` is worked out from the file. Whatever is set aside, such as a title or a
    column of text, is reported in a warning.

    Args:
        path: The file.
        delimiter: The character between cells.
        encoding: The text encoding, such as `"cp1251"`.
        decimal: `"."` or `","`.
        header: Whether the first row holds the column labels.
        row_labels: Whether the first column holds the row labels.
        missing: Text that marks a missing cell, beyond empty cells, `NA`, `NaN`, `?` and the like.

    Raises:
        DataError: If the file is malformed or ambiguous. It names the line and the option to pass.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
    if delimiter is not None and len(delimiter) != 1:
        raise ValueError(f"delimiter must be one character, not {delimiter!r}.")
    path, notes = Path(path).expanduser(), list[str]()
    markers = [missing] if isinstance(missing, str) else [str(marker) for marker in missing]
    try:
        lines, delimiter = split_cells(path.read_bytes(), delimiter, encoding, notes)
        matrix = interpret(lines, delimiter, decimal, header, row_labels, markers, notes)
    except DataError as error:
        raise DataError(f"{path.name}: {error}") from None
    for note in notes:
        warnings.warn(f"{path.name}: {note}", stacklevel=2)
    return matrix
