"""Readers of tables whose cells have no fixed type: delimited text and Excel workbooks."""

import datetime
import re
import warnings
import zipfile
from typing import TYPE_CHECKING

from nbmf_zoo.data._errors import DataError
from nbmf_zoo.data._formats._tables.grid import interpret, rectangular
from nbmf_zoo.data._formats._tables.long import from_long_lines, suspect_long
from nbmf_zoo.data._formats.delimited import Line, split_cells, text_of
from nbmf_zoo.data._formats.request import SMALLER, Request, optional
from nbmf_zoo.data._matrix import Matrix
from nbmf_zoo.data._memory import require_memory

if TYPE_CHECKING:
    from openpyxl.cell.read_only import ReadOnlyCell

_BYTES_PER_CELL = 100


def read_delimited(request: Request) -> Matrix:
    return from_lines(request, *split_cells(text_of_cells(request), request.delimiter))


def text_of_cells(request: Request) -> str:
    """Return the file's text, or raise a `DataError` if its cells would not fit in memory."""
    text = text_of(request, keep_numbers=True)
    cells = sum(map(text.count, (",", ";", "\t", "|", "::"))) or text.count(" ")
    require_memory(_BYTES_PER_CELL * cells, f"Its {cells:,} cells of text", SMALLER)
    return text


def read_excel(request: Request) -> Matrix:
    """Return the matrix on one sheet, whose cells are read as the text of a CSV file would be."""
    return from_lines(request, lines_of_sheet(request), ",")


def lines_of_sheet(request: Request) -> list[Line]:
    """Return the lines of one sheet that are not empty, with the text that each cell shows.

    The workbook is opened twice, for its values and for its formulas, so that a formula that was
    never calculated is not taken for an empty cell.
    """
    openpyxl = optional("openpyxl", "excel")
    with zipfile.ZipFile(request.path) as archive:
        require_memory(4 * sum(part.file_size for part in archive.infolist()), "Its cells", SMALLER)
    # openpyxl is given open files, because it would refuse a path with an unusual ending.
    with warnings.catch_warnings(), request.path.open("rb") as one, request.path.open("rb") as two:
        warnings.simplefilter("ignore")
        books = [openpyxl.load_workbook(s, read_only=True, data_only=s is one) for s in (one, two)]
        for sheet in (sheet for book in books for sheet in book.worksheets):
            # The size that a sheet states may be wrong, and would cut it off.
            sheet.reset_dimensions()
        filled = {
            sheet.title: sheet
            for sheet in books[0].worksheets
            if (sheet.sheet_state == "visible" or sheet.title == request.key)
            and any(cell is not None for row in sheet.values for cell in row)
        }
        name = request.pick(filled, "sheet with cells")
        pairs = zip(books[0][name].iter_rows(), books[1][name].iter_rows(), strict=True)
        rows = [[_text(*both) for both in zip(*pair, strict=True)] for pair in pairs]
    width = max(map(len, rows))
    return [
        Line(n, row + [""] * (width - len(row)))
        for n, row in enumerate(rows, start=1)
        if any(row) and n > (request.skip or 0)
    ]


def from_lines(request: Request, lines: list[Line], delimiter: str) -> Matrix:
    """Return the matrix in the lines of a table, wide or long. With `skip`, none is a title."""
    lines = rectangular(lines, request.notes if request.skip is None else None)
    if request.long:
        return from_long_lines(request, lines, delimiter)
    suspect_long(request, [line.cells for line in lines[1:]], len(lines[0].cells))
    return interpret(request, lines, delimiter)


def _text(cell: "ReadOnlyCell", as_written: "ReadOnlyCell") -> str:
    """Return the text that a cell shows, with numbers in full.

    `cell` holds the calculated value, and `as_written` is the same cell with its formula.
    """
    value = cell.value
    if value is None:
        if as_written.data_type == "f" and cell.data_type not in ("s", "str"):
            raise DataError(
                f"Cell {as_written.coordinate} holds a formula that was never calculated. Open the "
                "workbook in a spreadsheet program, and save it."
            )
        return ""
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if type(value) is int and re.fullmatch("00+", cell.number_format or ""):
        return str(value).zfill(len(cell.number_format))
    return str(value).strip().replace("\u00a0", " ")
