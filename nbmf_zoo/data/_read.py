"""`read`: works out a file's format, and hands the file to that format's reader."""

import os
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from importlib import import_module
from numbers import Integral
from pathlib import Path
from typing import Any, Literal

import numpy as np

from nbmf_zoo.core.calls import assignment, not_default
from nbmf_zoo.core.file_formats import FORMATS
from nbmf_zoo.data._convert import as_matrix, check_shape
from nbmf_zoo.data._errors import DataError, require_absent
from nbmf_zoo.data._formats._tables.tokens import is_number, parse
from nbmf_zoo.data._formats.detect import format_of
from nbmf_zoo.data._formats.orientation import TURN_IT, kind_of_rows
from nbmf_zoo.data._formats.request import Request, damage_reported, located, rows_and_columns
from nbmf_zoo.data._matrix import CELL_FACTS, Matrix
from nbmf_zoo.data._origin import with_origin

# Some columns: one name or position, or several.
Columns = str | int | Iterable[str | int]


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
    long: bool | Sequence[str | int] | None = None,
    absent: Literal["zero", "missing"] | None = None,
    vocabulary: str | os.PathLike[str] | Iterable[str] | None = None,
    columns: Columns | None = None,
    drop: Columns | None = None,
    skip: int | None = None,
    transpose: bool | None = None,
    exposure: str | os.PathLike[str] | None = None,
    sd: str | os.PathLike[str] | None = None,
    censored: str | os.PathLike[str] | None = None,
) -> Matrix:
    """Read a matrix, keeping the file's orientation and its labels.

    Options that are left as `None` are worked out from the file. Whatever is set aside, such as a
    title, a total or a column of coordinates, is named in one warning.

    Args:
        path: The file, a 10x Genomics folder, or a folder of Parquet files.
        delimiter: The characters between cells.
        encoding: The text encoding, such as `"cp1251"`.
        decimal: The decimal mark, `"."` or `","`.
        header: Whether the first row holds the column labels.
        row_labels: Whether the first column holds the row labels.
        missing: What marks a missing cell, beyond empty cells, `NA`, `NaN`, `?` and the like.
        format: One of the names in docs/data.md, such as `"csv"` (any delimiter), `"10x"`, or
            `"text"` for a document per line.
        key: The sheet, variable or layer, where the file has several.
        long: For a table with a line per cell: the names or positions of its row, column and value
            fields, or `True` if it has just those three.
        absent: Whether a cell that a long table or a sparse file leaves out is `"zero"` or
            `"missing"`. A long table needs it.
        vocabulary: For documents, their words, or a file with a word per line.
        columns: The only columns to take as data, by name or by position in the file from 0.
        drop: Columns, or the labels of rows, to leave out as well. An empty list keeps every
            number that would have been set aside.
        skip: The number of lines above the table.
        transpose: Whether to turn the matrix, for a file whose samples are its columns. With
            `None` it is not turned, but the warning says if it should be.
        exposure: The name of the column that holds each row's effort, which is then no part of the
            data. Or a second file, with one column or a number for each cell.
        sd: A second file, with each cell's known standard deviation.
        censored: A second file, which is true or 1 at the cells that are under a detection limit.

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
    arguments = dict(locals())
    _check_options(delimiter, decimal, format, long, absent, skip)
    for name in ("header", "row_labels", "transpose"):
        if not isinstance(arguments[name], bool | np.bool_ | None):
            raise ValueError(f"{name} must be True, False or None, not {arguments[name]!r}.")
    try:
        b" ".decode(encoding or "ascii", "ignore")
    except LookupError:
        raise DataError(f"There is no encoding named {encoding!r}.") from None
    path = Path(path).expanduser()
    markers = [str(m) for m in np.atleast_1d(missing if np.isscalar(missing) else list(missing))]
    named = {name: os.fspath(own) for name in CELL_FACTS if (own := arguments[name]) is not None}
    files = {name: file for name, own in named.items() if (file := _file_named(own, path))}
    for name in sorted(named.keys() - files.keys() - {"exposure"}):
        raise DataError(f"{name} must name a file, and there is no {named[name]}.")
    effort = None if "exposure" in files else named.get("exposure")
    given = not_default(read, arguments | {"missing": tuple(markers)})
    given |= named | {name: file.name for name, file in files.items()}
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
        _as_list(columns),
        _as_list(drop),
        skip,
    )
    path.stat()
    facts: dict[str, Any] = {n: read(file, drop=[], transpose=False) for n, file in files.items()}
    try:
        if effort is not None:
            facts["exposure"] = _line_named(effort, replace(request, notes=[]), format, transpose)
            request.drop = [*(request.drop or ()), effort]
        matrix = _read(request, format) if format else _read_as_it_seems(request)
        turned = as_matrix(matrix, transpose=bool(transpose), **facts)
    except DataError as error:
        raise type(error)(f"{path.name}: {error}") from None
    if transpose is None and (kind := request.row_kind or kind_of_rows(matrix)):
        request.notes.append(TURN_IT.format(kind))
    if notes := " ".join(dict.fromkeys(request.notes)):
        warnings.warn(f"{path.name}: {notes}", stacklevel=2)
    if isinstance(vocabulary, os.PathLike):
        given["vocabulary"] = os.fspath(vocabulary)
    code = assignment("X", "nz.read", path.name, **given)
    return with_origin(turned, source=path.name, notes=notes, code=code)


def _file_named(name: str, beside: Path) -> Path | None:
    """Return the file of this name, which may lie in the folder of the data, or else `None`."""
    return next(filter(Path.is_file, (Path(name).expanduser(), beside.parent / name)), None)


def _line_named(name: str, request: Request, format: str | None, is_row: bool | None) -> Matrix:
    """Return one column of the file, or one row of it as a column, whatever else is chosen."""
    request = replace(request, drop=[]) if is_row else replace(request, columns=[name])
    try:
        X = _read(request, format) if format else _read_as_it_seems(request)
        return X[located([name], list(X.rows), range(len(X)), "row")].T if is_row else X
    except DataError as error:
        raise DataError(f"{error} Nor is the exposure {name!r} a file.") from None


def _as_list(given: Columns | None) -> list[str | int] | None:
    if given is None:
        return None
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def _check_options(
    delimiter: str | None,
    decimal: str | None,
    format: str | None,
    long: bool | Sequence[str | int] | None,
    absent: str | None,
    skip: int | None,
) -> None:
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
    if delimiter is not None and (not delimiter or set(delimiter) & set('"\r\n')):
        raise ValueError(f"delimiter must be the characters between two cells, not {delimiter!r}.")
    if format not in (None, *FORMATS):
        raise ValueError(f"format must be one of {', '.join(FORMATS)}, not {format!r}.")
    if skip is not None and (not isinstance(skip, Integral) or skip < 0):
        raise ValueError(f"skip must be a whole number of lines from 0, not {skip!r}.")
    require_absent(absent)
    if not isinstance(long, bool | None) and (isinstance(long, str) or len(long) != 3):
        raise ValueError(f"long must name the row, column and value fields, not be {long!r}.")


def _read(request: Request, format: str) -> Matrix:
    """Return the file as read in this format, with the options of every format applied.

    An option that the format does not take raises a `DataError`, so that it is not silently
    ignored.
    """
    module, function = FORMATS[format].reader.rsplit(".", 1)
    reader: Callable[[Request], Matrix] = getattr(
        import_module(f"{__package__}._formats.{module}"), function
    )
    options = {option for other in FORMATS.values() for option in other.options}
    request.refuse(format, *sorted(options - {"encoding", *FORMATS[format].options}))
    numbers = _marked_numbers(request, format)
    with damage_reported(format, " If it is of another kind, pass format=."):
        X = reader(request)
    if not request.decodes:
        request.refuse(format, "encoding")
    request.row_kind = request.row_kind or FORMATS[format].rows
    if not request.chosen and (request.columns is not None or request.drop):
        X = _chosen(request, X)
    if request.absent and not X.is_sparse:
        raise DataError(
            "It lists every cell, so absent does not apply. For a long table, pass long=True."
        )
    if numbers:
        values = X.values.copy()
        stored = values.data if X.is_sparse else values
        stored[np.isin(stored, np.array(numbers, stored.dtype))] = np.nan
        X = replace(X, values=values)
    # The zeros of a sparse matrix are the entries that it does not store.
    return replace(
        X, absent=request.absent or ("missing" if X.is_sparse and 0 in numbers else X.absent)
    )


def _marked_numbers(request: Request, format: str) -> list[float]:
    """Return the numbers that `missing` lists, which mark a gap however a file spells them."""
    options, numbers = FORMATS[format].options, list[float]()
    for marker in request.missing:
        readings = {parse(marker, mark) for mark in ".,"} - {None}
        if len(readings) > 1:
            # A marker such as "1.000" is compared as text, where the cells are text.
            readings = set() if "delimiter" in options else {parse(marker, request.decimal or ".")}
        if is_number(marker):
            numbers += [one for one in readings if one is not None]
        elif "decimal" not in options and not np.isnan(parse(marker, ".") or 0):
            raise DataError(
                f"It is read as {format}, so missing takes numbers, and not {marker!r}."
            )
    return numbers


def _chosen(request: Request, X: Matrix) -> Matrix:
    """Return what `columns` and `drop` leave of a matrix that was not read from a table."""
    names, places = None if X.positional[1] else list(X.columns), range(X.shape[1])
    of_rows, of_columns = rows_and_columns(request.drop, X.rows, X.columns)
    dropped = set(located(of_columns, names, places, "column"))
    kept = places if request.columns is None else located(request.columns, names, places, "column")
    X = X[~X.rows.isin(of_rows), np.array([i for i in kept if i not in dropped], int)]
    check_shape(X.shape)
    return X


def _read_as_it_seems(request: Request) -> Matrix:
    """Return the file as read in the format that it appears to have.

    A file that looks like prose is still tried as a table first, and read as documents only if that
    fails.
    """
    format = format_of(request)
    if format != "text":
        return _read(request, format)
    try:
        return _read(request, "csv")
    except DataError:
        if (request.header, request.row_labels, request.decimal) != (None, None, None):
            raise
        request.chosen = False
        request.notes[:] = ["Read as a document per line. If it is a table, pass format='csv'."]
        return _read(request, "text")
