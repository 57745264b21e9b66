"""`read`: works out a file's format, and hands the file to that format's reader."""

import os
import re
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Literal

import numpy as np

from nbmf_zoo.data._errors import DataError, require_absent
from nbmf_zoo.data._formats import arrays, frames, market, r_data, spreadsheets, words
from nbmf_zoo.data._formats.delimited import decoded
from nbmf_zoo.data._formats.request import Request, content, damage_reported
from nbmf_zoo.data._formats.tokens import is_number, is_text, parse
from nbmf_zoo.data._matrix import Matrix

_TABLE = ("decimal", "row_labels", "long")
# Each format's reader, and the options that it takes beyond `missing` and `absent`.
_FORMATS: dict[str, tuple[Callable[[Request], Matrix], tuple[str, ...]]] = {
    "csv": (spreadsheets.read_delimited, (*_TABLE, "header", "delimiter", "encoding")),
    "xlsx": (spreadsheets.read_excel, (*_TABLE, "header", "key")),
    "parquet": (frames.read_parquet, _TABLE),
    "rda": (r_data.read_r, (*_TABLE, "key")),
    "mtx": (market.read_mtx, ()),
    "10x": (market.read_10x, ()),
    "npy": (arrays.read_npy, ()),
    "npz": (arrays.read_npz, ("key",)),
    "h5ad": (arrays.read_h5ad, ("key",)),
    "mat": (arrays.read_mat, ("key",)),
    "uci": (words.read_uci, ("encoding", "vocabulary")),
    "ldac": (words.read_ldac, ("encoding", "vocabulary")),
    "text": (words.read_text, ("encoding", "vocabulary")),
}
# The format that each ending stands for, if the file is not text.
_ENDINGS = {
    **{f".{format}": format for format in ("xlsx", "parquet", "rda", "npy", "npz", "h5ad", "mat")},
    **{".xlsm": "xlsx", ".pq": "parquet", ".rdata": "rda", ".rds": "rda"},
}
# The first bytes that identify a binary format under an unknown ending.
_BEGINNINGS = {b"\x93NUMPY": "npy", b"PAR1": "parquet", b"MATLAB ": "mat"}
# The endings of binary files that are not read, and the advice to give for each.
_REFUSED = {
    (
        ".pkl",
        ".pickle",
        ".joblib",
        ".pt",
    ): "Loading a pickle could run any code. Save the matrix as .npy, Parquet or CSV.",
    (".xls", ".ods", ".numbers"): "Save the sheet as .xlsx or CSV.",
    (".nc",): "To open a saved fit, use nbmf_zoo.load.",
}
_SAMPLED_BYTES = 2**16


def read(
    path: str | os.PathLike[str],
    *,
    delimiter: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    row_labels: bool | None = None,
    missing: str | Iterable[str] = (),
    format: str | None = None,
    key: str | None = None,
    long: bool | Sequence[str] | None = None,
    absent: Literal["zero", "missing"] | None = None,
    vocabulary: str | os.PathLike[str] | Iterable[str] | None = None,
) -> Matrix:
    """Read a matrix, keeping the file's orientation and its labels.

    Options that are left as `None` are worked out from the file. Whatever is set aside, such as a
    title or a column of text, is reported in a warning.

    Args:
        path: The file, or a 10x Genomics folder.
        delimiter: The character between cells.
        encoding: The text encoding, such as `"cp1251"`.
        decimal: The decimal mark, `"."` or `","`.
        header: Whether the first row holds the column labels.
        row_labels: Whether the first column holds the row labels.
        missing: What marks a missing cell, beyond empty cells, `NA`, `NaN`, `?` and the like.
        format: `"csv"` (any delimiter), `"xlsx"`, `"parquet"`, `"rda"`, `"mtx"`, `"10x"`, `"npy"`,
            `"npz"`, `"h5ad"`, `"mat"`, `"uci"`, `"ldac"`, or `"text"` for a document per line.
        key: The sheet, variable or layer, where the file has several.
        long: For a table with a line per cell: the names of its row, column and value fields, or
            `True` if it has just those three.
        absent: Whether a cell that a long table or a sparse file leaves out is `"zero"` or
            `"missing"`. A long table needs it.
        vocabulary: For documents, their words, or a file with a word per line.

    Raises:
        DataError: If the file is malformed, ambiguous or too large. It names the line and the
            option to pass.
        ImportError: If the format needs a library that is not installed.

    Examples:
        >>> import nbmf_zoo as nz
        >>> import pathlib, tempfile
        >>> lines = ["member,tax,trade", "Ada,yes,no", "Ben,?,yes"]
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "votes.csv")
        ...     with path.open("w") as file:
        ...         for line in lines:
        ...             print(line, file=file)
        ...     X = nz.read(path)
        >>> X.to_frame()
             tax  trade
        Ada  1.0    0.0
        Ben  NaN    1.0
    """
    _check_options(delimiter, decimal, format, long, absent)
    path = Path(path).expanduser()
    markers = [str(m) for m in np.atleast_1d(missing if np.isscalar(missing) else list(missing))]
    request = Request(
        path,
        delimiter,
        encoding,
        decimal,
        header,
        row_labels,
        markers,
        key,
        long,
        absent,
        vocabulary,
    )
    path.stat()
    try:
        matrix = _read(request, format) if format else _read_as_it_seems(request)
    except DataError as error:
        raise type(error)(f"{path.name}: {error}") from None
    for note in request.notes:
        warnings.warn(f"{path.name}: {note}", stacklevel=2)
    return matrix


def _check_options(
    delimiter: str | None,
    decimal: str | None,
    format: str | None,
    long: bool | Sequence[str] | None,
    absent: str | None,
) -> None:
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
    if delimiter is not None and len(delimiter) != 1:
        raise ValueError(f"delimiter must be one character, not {delimiter!r}.")
    if format not in (None, *_FORMATS):
        raise ValueError(f"format must be one of {', '.join(_FORMATS)}, not {format!r}.")
    require_absent(absent)
    if not isinstance(long, bool | None) and (isinstance(long, str) or len(long) != 3):
        raise ValueError(f"long must name the row, column and value fields, not be {long!r}.")


def _read(request: Request, format: str) -> Matrix:
    """Return the file as read in this format, with `missing` and `absent` applied.

    An option that the format does not take raises a `DataError`, so that it is not silently
    ignored.
    """
    reader, taken = _FORMATS[format]
    for option in sorted(
        {option for _, options in _FORMATS.values() for option in options} - set(taken)
    ):
        if getattr(request, option) is not None:
            raise DataError(f"It is read as {format}, to which {option} does not apply.")
    with damage_reported(format, " If it is of another kind, pass format=."):
        X = reader(request)
    if request.absent and not X.is_sparse:
        raise DataError(
            "It lists every cell, so absent does not apply. For a long table, pass long=True."
        )
    marks = [parse(marker, request.decimal or ".") for marker in filter(is_number, request.missing)]
    if format != "csv" and (numbers := [mark for mark in marks if mark is not None]):
        values = X.values.copy()
        stored = values.data if X.is_sparse else values
        stored[np.isin(stored, np.array(numbers, stored.dtype))] = np.nan
        X = replace(X, values=values)
    return replace(X, absent=request.absent or X.absent)


def _read_as_it_seems(request: Request) -> Matrix:
    """Return the file as read in the format that it appears to have.

    A file that looks like prose is still tried as a table first, and read as documents only if that
    fails.
    """
    format = _format_of(request)
    if format != "text":
        return _read(request, format)
    try:
        return _read(request, "csv")
    except DataError:
        if request.header is not None or request.row_labels is not None:
            raise
        request.notes[:] = ["Read as a document per line. If it is a table, pass format='csv'."]
        return _read(request, "text")


def _format_of(request: Request) -> str:
    """Return the name of the file's likely format, judged by its ending and its first bytes."""
    path = request.path
    if path.is_dir():
        return "10x"
    ending, head = Path(path.name.lower().removesuffix(".gz")).suffix, content(path, _SAMPLED_BYTES)
    try:
        if ending in _ENDINGS and b"\x00" in head:
            return _ENDINGS[ending]
        text = decoded(head, request.encoding, [], partial=True)
    except DataError:
        for endings, advice in _REFUSED.items():
            if ending in endings:
                raise DataError(advice) from None
        known = (format for start, format in _BEGINNINGS.items() if head.startswith(start))
        return _ENDINGS.get(ending) or next(known, "csv")
    # Programs save tables as text under endings such as .mat and .xls too.
    if text.lstrip().startswith("%%MatrixMarket"):
        return "mtx"
    if _ENDINGS.get(ending) == "rda" and re.match(r"(RDA\d\n)?A\n[23]\n", text):
        return "rda"
    if request.long or request.delimiter or ending in (".csv", ".tsv", ".tab"):
        return "csv"
    return _kind_of_text(text, whole=len(head) < _SAMPLED_BYTES)


def _kind_of_text(text: str, whole: bool) -> str:
    """Return `"uci"`, `"ldac"`, `"text"` or `"csv"`, judged by the start of a text file.

    Unless `text` is the `whole` file, its last line may be cut short and is ignored.
    """
    lines = text.strip().splitlines()[: None if whole else -1] or [text.rpartition(" ")[0]]
    if words.UCI_HEADER.match(text):
        return "uci"
    if words.LDAC_LINE.fullmatch(lines[0]) and re.search(r"\d \d+:\d", text):
        return "ldac"
    tokens = re.findall(r"[^\s,;|\"]+", " ".join(lines[1:]))[:2000]
    prose = tokens and "\t" not in text and np.mean([is_text(token) for token in tokens]) > 0.7
    return "text" if prose else "csv"
