"""`Request`, which every reader is given, and the ways of opening a file that readers share."""

import gzip
import zlib
from collections.abc import Container, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from importlib import import_module
from numbers import Integral
from pathlib import Path
from typing import Any

from nbmf_zoo.data._errors import DataError, listed
from nbmf_zoo.data._memory import TooLargeError, require_memory

GZIP = b"\x1f\x8b"
SMALLER = "Save it as Parquet or in a sparse format, or save a part of it."

_CHUNK = 2**24
# Text is held several times over while it is decoded and cut.
_COPIES = 6


@dataclass
class Request:
    """A file to read, with the options of `read`, which documents them.

    Attributes:
        notes: Sentences on what was set aside or assumed. Readers append to this list, and `read`
            issues them as one warning.
        row_kind: What the rows are, if a reader has found that the samples are the columns.
        chosen: Whether a reader has applied `columns` and `drop`, as those of tables do.
        decodes: Whether a reader has turned bytes into text, so that `encoding` had its effect.
        labelling: The positions of the columns from which such a reader took the row labels.
    """

    path: Path
    delimiter: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    header: bool | None = None
    row_labels: bool | None = None
    missing: list[str] = field(default_factory=list)
    key: str | None = None
    long: Any = None
    absent: Any = None
    vocabulary: Any = None
    columns: list[Any] | None = None
    drop: list[Any] | None = None
    skip: int | None = None
    notes: list[str] = field(default_factory=list)
    row_kind: str | None = None
    chosen: bool = False
    decodes: bool = False
    labelling: list[int] = field(default_factory=list)

    @property
    def guesses(self) -> bool:
        """Whether numbers may be set aside as no measurements. An empty `drop` forbids that."""
        return self.drop != []

    def refuse(self, kind: str, *options: str) -> None:
        """Raise a `DataError` if one of these `options`, which this `kind` lacks, is given."""
        for option in options:
            if getattr(self, option) is not None:
                raise DataError(f"It is read as {kind}, to which {option} does not apply.")

    def pick(self, found: Mapping[str, object], what: str) -> str:
        """Return the name in `found` that `key` gives, or without a key the only name there is.

        Otherwise this raises a `DataError` that lists the names, and calls each item a `what`.
        """
        if not found:
            raise DataError(f"It holds no {what}.")
        if self.key is None and len(found) > 1:
            raise DataError(
                f"It holds more than one {what}: {listed(found, 20)}. Pass key= with one name."
            )
        if self.key is not None and self.key not in found:
            raise DataError(
                f"It holds no {what} named {self.key!r}. There are: {listed(found, 20)}."
            )
        return next(iter(found)) if self.key is None else self.key


def rows_and_columns(
    drop: Sequence[Any] | None, rows: Container[Any], columns: Container[Any]
) -> tuple[list[Any], list[Any]]:
    """Return the entries of `drop` that name rows, and those that are to be found among columns."""
    of_rows = [one for one in drop or () if isinstance(one, str) and one in rows]
    return of_rows, [one for one in drop or () if one not in of_rows or one in columns]


def located(
    wanted: Sequence[Any], names: Sequence[Any] | None, places: Sequence[int], what: str
) -> list[int]:
    """Return the indices of the columns that a user gives by name, or by position in the file.

    Args:
        wanted: Names, or positions from 0. A position may be text, as on the command line.
        names: The columns' names, or `None` if they have none. A repeated name gives them all.
        places: The columns' positions in the file.
        what: What messages call a column.
    """
    if not wanted:
        return []
    by_name: dict[str, list[int]] = {}
    for i, name in enumerate(() if names is None else names):
        by_name.setdefault(str(name), []).append(i)
    by_place, found = {str(place): [i] for i, place in enumerate(places)}, []
    for one in wanted:
        named, placed = by_name.get(str(one)), by_place.get(str(one))
        if named and placed and named != placed and isinstance(one, Integral):
            raise DataError(
                f"{one} is both the name of a {what} and the position of another. Give names as "
                f"text, such as '{one}'."
            )
        if not (named or placed):
            known = f"positions 0 to {places[-1]}" if names is None else listed(names, 12)
            raise DataError(f"It has no {what} {one!r}. There are: {known}.")
        found += named or placed or []
    return found


def is_zipped(path: Path) -> bool:
    with path.open("rb") as stream:
        return stream.read(2) == GZIP


def open_bytes(path: Path) -> Any:
    """Return a binary stream of the file's content, which is unzipped if the file is gzipped."""
    return gzip.open(path) if is_zipped(path) else path.open("rb")


def content(path: Path, most: int | None = None) -> bytes:
    """Return the file's unzipped bytes, or the first `most` of them.

    Memory is checked as the chunks arrive, since a gzipped file's size does not tell its content's.
    """
    chunks: list[bytes] = []
    try:
        with open_bytes(path) as stream:
            if most is not None:
                return stream.read(most)
            require_memory(_COPIES * path.stat().st_size, "Reading it", SMALLER)
            while chunk := stream.read(_CHUNK):
                require_memory(_COPIES * _CHUNK * len(chunks), "Even a part of its text", SMALLER)
                chunks.append(chunk)
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise DataError(f"The gzip file is damaged or cut short ({error}).") from None
    return b"".join(chunks)


@contextmanager
def damage_reported(format: str, advice: str = "") -> Iterator[None]:
    """Turn an error from parsing a file into a `DataError`, with `advice` at its end.

    The libraries raise every kind of error at a damaged file, so all are caught but those that
    clearly have another cause.
    """
    try:
        yield
    except (DataError, ImportError, PermissionError, FileNotFoundError):
        raise
    except MemoryError as error:
        raise TooLargeError(
            f"Reading it ran out of memory. It may be damaged. {SMALLER}"
        ) from error
    except Exception as error:
        reason = " ".join(str(error).split())[:200] or type(error).__name__
        raise DataError(f"It is damaged, or no {format} file ({reason}).{advice}") from error


def optional(module: str, extra: str) -> Any:
    """Import and return an optional library, or raise an `ImportError` that names its `extra`."""
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"This kind of file needs {package}. Install it with: pip install {package} (or, in a "
            f"clone of nbmf_zoo: pip install '.[{extra}]')"
        ) from error
