"""Readers of long tables, in which each line gives one cell's row, column and value."""

from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from nbmf_zoo.data._convert import as_matrix
from nbmf_zoo.data._errors import DataError, listed
from nbmf_zoo.data._formats._tables.grid import column_values
from nbmf_zoo.data._formats._tables.measurements import channel
from nbmf_zoo.data._formats._tables.subheaders import without_subheaders
from nbmf_zoo.data._formats._tables.tokens import is_number, is_text, is_value
from nbmf_zoo.data._formats.delimited import Line
from nbmf_zoo.data._formats.request import Request, located
from nbmf_zoo.data._long import ABSENT_NEEDED, MOST_FIELDS, long_fields, pivot
from nbmf_zoo.data._matrix import Matrix

_FEWEST_LINES = 6
_HOW = (
    "If it is, read it with long=True (or the names of the row, column and value fields) and "
    "absent='zero' or 'missing'."
)


def fields(
    request: Request, names: Sequence[object], places: Sequence[int] | None = None
) -> list[int]:
    """Return the indices among the first line's cells of the row, the column and the value.

    `places` gives the cells' positions in the file, if empty columns have been left out.
    """
    request.refuse("a long table", "row_labels")
    if request.absent is None:
        raise DataError(ABSENT_NEEDED)
    if request.long is True:
        if len(names) != 3:
            raise DataError(
                f"It has {len(names)} fields: {listed(names, 12)}. Pass the positions of the row, "
                "column and value fields, such as long=(0, 1, 2), or the names that a header has."
            )
        return [0, 1, 2]
    # Without a header, the first line's numbers are data and name nothing.
    unnamed = request.header is False or not any(is_text(str(name)) for name in names)
    known = None if unnamed and not request.header and not _are_names(request, names) else names
    places = range(len(names)) if places is None else places
    found = []
    for one in request.long:
        is_place = not isinstance(one, str) and isinstance(names[0], str)
        found.append(located([one], None if is_place else known, places, "field")[0])
    return found


def _are_names(request: Request, names: Sequence[object]) -> bool:
    """Return whether `long` gives cells of the first line, and not all of them are positions."""
    positions = {str(i) for i in range(len(names))}
    return (
        all(one in names for one in request.long) and not set(map(str, request.long)) <= positions
    )


def from_long_lines(request: Request, lines: list[Line], delimiter: str) -> Matrix:
    """Return the matrix in the text lines of a long table, the first of which may be a header."""
    filled = [i for i in range(len(lines[0].cells)) if any(line.cells[i] for line in lines)]
    lines = [Line(n, [cells[i] for i in filled]) for n, cells in lines if any(cells)]
    if request.header or (request.header is None and not any(map(is_value, lines[0].cells))):
        lines = without_subheaders(request, lines)
    names = lines[0].cells
    places, header = fields(request, names, filled), request.header
    if header is None:
        last = names[places[2]]
        by_name = request.long is not True and _are_names(request, names)
        header = (by_name and not is_number(last)) or (
            is_text(last) and last not in request.missing
        )
        if not header and (by_name or (last.isalpha() and len(last) == 1)):
            raise DataError(
                f"Line {lines[0].number} ({listed(names)}) may be field names or data. Pass "
                "header=True or header=False."
            )
    if not (lines := lines[int(header) :]):
        raise DataError("There is a header but no data.")
    rows, columns, texts = ([line.cells[i] for line in lines] for i in places)
    numbers, title = [line.number for line in lines], names[places[2]] if header else 3
    values = column_values(request, texts, numbers, title, delimiter)
    return pivoted(request, rows, columns, values, lambda i: f"line {numbers[i]}")


def pivoted(
    request: Request,
    rows: Sequence[str] | np.ndarray,
    columns: Sequence[str] | np.ndarray,
    values: np.ndarray,
    place: Callable[[int], str],
) -> Matrix:
    """Return the matrix that has a cell for each record. `place(i)` names record `i` in errors."""
    stored, row_labels, column_labels = pivot(rows, columns, values, place)
    return as_matrix(stored, rows=row_labels, columns=column_labels, absent=request.absent)


def suspect_long(request: Request, frame: pd.DataFrame) -> None:
    """Refuse a table that is being read as a matrix if it is plainly long, or note that it may be.

    Beyond the signs of `long_fields`, a small table is known by a second field of text that
    repeats itself, or by a fourth field of times.
    """
    if request.long is False or len(frame) < 2 or channel(first := list(frame.iloc[0])[:2]):
        return
    two, is_certain = long_fields(frame)
    if frame.shape[1] == 3 and len(frame) >= _FEWEST_LINES:
        keys = frame.iloc[:, :2]
        repeating = keys.nunique().max() <= len(frame) / 2 and not keys.duplicated().any()
        is_certain |= repeating and is_text(str(first[1]))
    timed = frame.shape[1] == 4 and frame.iloc[:, 3].astype(str).str.fullmatch(r"\d{9,10}").all()
    doubt = f"It looks like a long table, with lines such as {listed(frame.iloc[0])}. {_HOW}"
    if is_certain:
        raise DataError(f"{doubt} If not, pass long=False.")
    if two or timed:
        request.notes.append(f"{doubt} It was read as a matrix, which long=False confirms.")


def suspect_long_lines(request: Request, lines: list[Line]) -> None:
    """Apply `suspect_long` to lines of text, the first of which may be a header."""
    if 3 <= len(lines[0].cells) <= 2 * MOST_FIELDS and len(lines) > 1:
        frame = pd.DataFrame([line.cells for line in lines[1:] if any(line.cells)], dtype=object)
        for i, field in frame.items():
            with suppress(ValueError):
                frame[i] = pd.to_numeric(field)
        suspect_long(request, frame.set_axis(lines[0].cells, axis=1))
