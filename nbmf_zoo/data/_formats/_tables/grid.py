"""Turns a grid of text cells into a labelled matrix, by finding its header, labels and numbers.

Where the cells can be read in two ways, the reader raises an error that names the option to pass.
"""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from nbmf_zoo.data._errors import DataError, listed
from nbmf_zoo.data._formats._tables.axes import COMPARED, seems_an_axis
from nbmf_zoo.data._formats._tables.measurements import Table, measured
from nbmf_zoo.data._formats._tables.subheaders import without_subheaders
from nbmf_zoo.data._formats._tables.tokens import decimal_mark, is_number, is_text, parse
from nbmf_zoo.data._formats.delimited import Line
from nbmf_zoo.data._formats.request import Request
from nbmf_zoo.data._matrix import Matrix

# Column names that suggest row labels, such as "", "id", "sample" or "userId".
IDENTIFIER = re.compile(
    r"(?i:|unnamed: 0|(.*[ _.-])?(id|index)|row([ _.]?names?)?|name|label|sample)|.*[a-z]I[Dd]"
)
_SHORTEST_RUN = 3
_LONGEST_TITLE = 60


class _Grid(NamedTuple):
    """A table of text, stored so that each distinct token is examined only once.

    Attributes:
        codes: For each cell, the position of its text in `tokens`.
        tokens: The distinct texts.
        lines: Each row's line number in the file, for messages.
    """

    codes: np.ndarray
    tokens: np.ndarray
    lines: np.ndarray

    def cells(self, *place: int | slice) -> list[str]:
        return list(self.tokens[self.codes[place]])

    def where(self, test: Callable[[str], object], *place: int | slice) -> np.ndarray:
        """Return whether each cell passes the test: all cells, or those at the index `place`."""
        return np.vectorize(test, otypes=[bool])(self.tokens)[self.codes[place]]

    def blanked(self, markers: list[str]) -> "_Grid":
        """Return the grid with the cells that equal one of the `markers` made empty."""
        return self._replace(tokens=np.where(np.isin(self.tokens, markers), "", self.tokens))

    def only(self, rows: np.ndarray | slice) -> "_Grid":
        return _Grid(self.codes[rows], self.tokens, self.lines[rows])


def _grid_of(lines: list[Line]) -> _Grid:
    codes, tokens = pd.factorize(np.array([line.cells for line in lines], object).ravel())
    return _Grid(codes.reshape(len(lines), -1), tokens, np.array([line.number for line in lines]))


def interpret(request: Request, lines: list[Line], delimiter: str) -> Matrix:
    """Return the matrix in some lines of equal width, working out any header and row labels.

    Columns that are wholly empty are dropped, and `measured` picks among the others.
    """
    header, no_data = request.header, "There is a header but no data. If that line is data, pass"
    if len(lines) == 1 and header is not False and sum(map(is_text, lines[0].cells[:9])) > 1:
        raise DataError(f"{no_data} header=False.")
    named = _grid_of(lines)
    places = np.flatnonzero(named.where(bool).any(axis=0))
    named = named._replace(codes=named.codes[:, places])
    # Labels keep their text, and only values are read with the user's markers blanked.
    grid = named.blanked(request.missing)

    names = None
    if header is None and _names_any(request, named.cells(0)):
        header = True
    if _has_header(request, grid) if header is None else header:
        top, *body = without_subheaders(request, lines)
        names, data = [top.cells[i] for i in places], np.isin(grid.lines, [n for n, _ in body])
        grid, named = grid.only(data), named.only(data)
    numbers = grid.lines
    filled = np.asarray(named.where(bool).any(axis=1))
    if not filled.any():
        raise DataError(f"{no_data} header=False.")
    grid, named = grid.only(filled), named.only(filled)
    titles: list = list(names or range(1, len(places) + 1))

    def values(rows: np.ndarray | slice, kept: list[int]) -> np.ndarray:
        numeric = grid._replace(codes=grid.codes[:, kept]).only(rows)
        return _values(numeric, [titles[i] for i in kept], delimiter, request.decimal)

    dropped = [one for one in request.drop or () if isinstance(one, str)]
    X = measured(
        request,
        Table(
            names,
            places.tolist(),
            _text_columns(grid.only(~np.isin(named.cells(slice(None), 0), dropped))),
            lambda i: named.cells(slice(None), i),
            lambda i: lenient(grid.cells(slice(None), i), request.decimal),
            values,
            lambda: _has_row_labels(grid, names),
        ),
    )
    if filled.all() or not X.positional[0] or len(X) < filled.sum():
        return X
    # Without labels, a row is known by its place, so an empty line must keep its own.
    empty = numbers[~filled]
    request.notes.append(f"Kept lines with only empty cells as missing rows: {listed(empty)}.")
    spaced = np.full((len(filled), X.shape[1]), np.nan)
    spaced[filled] = X.values
    return replace(X, values=spaced, rows=pd.RangeIndex(len(filled)))


def _names_any(request: Request, first: list[str]) -> bool:
    """Return whether `columns` or `drop` gives a cell of the first line, beyond any row label."""
    given = {
        one for one in (*(request.columns or ()), *(request.drop or ())) if isinstance(one, str)
    }
    return any(map(is_text, given.intersection(first[1:])))


def lenient(cells: Sequence[str], decimal: str | None) -> np.ndarray:
    """Return the cells' numbers, with NaN for any other cell."""
    codes, tokens = pd.factorize(np.array(cells, object))
    mark = decimal or decimal_mark(tokens, ",")[0]
    values = np.array([parse(token, mark) for token in tokens], float)
    return np.where(np.isinf(values), np.nan, values)[codes]


def block_values(request: Request, lines: list[Line], titles: list, delimiter: str) -> np.ndarray:
    """Return the numbers in lines that should hold nothing else."""
    return _values(_grid_of(lines).blanked(request.missing), titles, delimiter, request.decimal)


def column_values(
    request: Request, cells: list[str], lines: Sequence[int], title: object, delimiter: str
) -> np.ndarray:
    """Return the numbers in one column of text. An error names its `title` and one of `lines`."""
    return _values(_column(cells, lines, request.missing), [title], delimiter, request.decimal)[
        :, 0
    ]


def holds_text(cells: list[str], missing: list[str]) -> bool:
    """Return whether more of a column's cells are text than are values."""
    return bool(_text_columns(_column(cells, (), missing))[0])


def _column(cells: list[str], lines: Sequence[int], missing: list[str]) -> _Grid:
    codes, tokens = pd.factorize(np.array(cells, object))
    return _Grid(codes[:, None], tokens, np.asarray(lines)).blanked(missing)


def rectangular(lines: list[Line], notes: list[str] | None) -> list[Line]:
    """Return the lines of the table itself, all of one width.

    Titles above it are left out and added to the `notes`. Without those, no line is a title.
    Raises a `DataError` if the file is empty, or a line has too few or too many cells.
    """
    filled = [i for i, line in enumerate(lines) if any(line.cells)]
    if not filled:
        raise DataError("The file is empty.")
    widths = Counter(len(lines[i].cells) for i in filled)
    width = max(widths, key=lambda w: (widths[w], w))
    while notes is not None and len(filled) > 1 and _is_title(lines[filled[0]].cells, width):
        title = lines[filled.pop(0)]
        shown = " ".join(title.cells).strip()[:_LONGEST_TITLE]
        notes.append(f"Skipped line {title.number}, a title: {shown!r}.")
    first, *rest = lines[filled[0] : filled[-1] + 1]
    if len(first.cells) == width - 1 and any(line.cells[-1] for line in rest):
        # R writes no name above the row labels.
        first = Line(first.number, ["", *first.cells]) if _may_be_names(first.cells) else first
    width = max(len(first.cells), width) if not any(first.cells[width:]) else len(first.cells)
    trailing = not any(line.cells[-1] for line in (first, *rest) if len(line.cells) == width)
    for number, cells in (first, *rest):
        short = len(cells) < width - trailing and any(cells)
        if short or any(cells[width:]):
            raise DataError(
                f"Line {number} has {len(cells)} cells where {width} are expected. Give every line "
                "the same number, quote text that holds the delimiter, or pass the right delimiter."
                + f" If it is no part of the table, pass skip={number}."
                * (number == first.number)
            )
    return [Line(number, (cells + [""] * width)[:width]) for number, cells in (first, *rest)]


def _is_title(cells: list[str], width: int) -> bool:
    """Return whether a line above a table of this width is a title or a comment, not a header."""
    if width == 1 or not is_text(cells[0]):
        return False
    if len(cells) == width - 1 and not cells[0].startswith("#"):
        return False
    return len(cells) < width or not any(cells[1:])


def _may_be_names(cells: list[str]) -> bool:
    """Return whether the cells could be column names: some are text, or all are distinct."""
    return any(map(is_text, cells)) or (len(set(cells)) == len(cells) >= _SHORTEST_RUN)


def _text_columns(grid: _Grid) -> np.ndarray:
    """Return, for each column, whether its cells of text outnumber its values."""
    values = grid.where(lambda token: not is_text(token) and not _is_missing(token))
    return grid.where(is_text).sum(axis=0) > values.sum(axis=0)


def _has_header(request: Request, grid: _Grid) -> bool:
    """Return whether the first row holds column labels, or raise a `DataError` if in doubt.

    The signs are text above a column of numbers, or numbers that form an axis.
    """
    first, body = grid.cells(0), grid.only(slice(1, None))
    textual = _text_columns(body) if len(body.codes) else np.zeros(len(first), bool)
    above_numbers = [cell for cell, text in zip(first, textual, strict=True) if not text]
    numbers = [cell for cell in above_numbers if is_number(cell)]
    distinct = len(set(numbers)) == len(numbers)
    names_rows = IDENTIFIER.fullmatch(first[0]) and (textual[0] or _ascends(first[1:]))
    if distinct and (not above_numbers or names_rows or any(map(is_text, above_numbers))):
        return True
    if not any(map(is_text, above_numbers)):
        # The corner of a table is often empty.
        places = np.flatnonzero(~textual)[int(not first[0] and not textual[0]) :]

        def row(i: int) -> np.ndarray:
            return lenient(grid.tokens[grid.codes[i, places]], request.decimal)

        rows = range(len(grid.codes))[1 : COMPARED + 1]
        axis = seems_an_axis(row(0), map(row, rows), first[0], is_row=True)
        if axis == "probably":
            request.notes.append(
                f"Took the numbers in line {grid.lines[0]} as column labels. If they are data, "
                "pass header=False."
            )
        if axis != "perhaps":
            return axis is not None
    raise DataError(
        f"Line {grid.lines[0]} ({listed(first, 4)}) may be column labels or data. "
        "Pass header=True or header=False."
    )


def _has_row_labels(grid: _Grid, names: list[str] | None) -> bool:
    """Return whether the first column holds text or leading zeros, or has a name such as `id`."""
    first = grid.cells(slice(None), 0)
    if holds_text(first, []) or any(re.fullmatch(r"0\d+", cell) for cell in first):
        return True
    if not (names and IDENTIFIER.fullmatch(names[0])):
        return False
    return names[0] == "" or len(set(first)) == len(first)


def _values(grid: _Grid, titles: list, delimiter: str, decimal: str | None) -> np.ndarray:
    """Return the grid's numbers, or raise a `DataError` at an ambiguous, bad or infinite cell."""
    used = np.unique(grid.codes)

    def refuse(bad: np.ndarray, problem: str) -> None:
        if bad.any():
            row, column = np.argwhere(bad)[0]
            token = grid.tokens[grid.codes[row, column]]
            raise DataError(
                f"Line {grid.lines[row]}, column {titles[column]!r}: {token!r} {problem}"
            )

    if decimal is None:
        decimal, doubtful = decimal_mark(grid.tokens[used], delimiter)
        if doubtful:
            advice = "may have decimals or thousands. Pass decimal='.' or decimal=','."
            refuse(grid.where(lambda token: token == doubtful), advice)
    values, unread = np.zeros(len(grid.tokens)), np.zeros(len(grid.tokens), bool)
    for code in used:
        value = parse(grid.tokens[code], decimal)
        values[code], unread[code] = value or 0, value is None
    refuse(
        unread[grid.codes], "is not a number. Correct it, or list it in missing if it marks a gap."
    )
    refuse(np.isinf(values)[grid.codes], "is infinite. Correct it, or list it in missing.")
    return values[grid.codes]


def _is_missing(token: str) -> bool:
    value = parse(token, ".")
    return value is not None and bool(np.isnan(value))


def _ascends(cells: list[str]) -> bool:
    """Return whether the cells are rising whole numbers, as years and serial numbers are."""
    if len(cells) < 2 or not all(cell.isdecimal() for cell in cells):
        return False
    return bool((np.diff([float(cell) for cell in cells]) > 0).all())
