"""Readers of tables whose cells have no fixed type: delimited text and Excel workbooks."""

import datetime
import re
import warnings
import zipfile
from typing import TYPE_CHECKING, Any

from nbmf_zoo.data._errors import DataError, listed
from nbmf_zoo.data._formats._tables.grid import interpret, rectangular
from nbmf_zoo.data._formats._tables.long import from_long_lines, suspect_long_lines
from nbmf_zoo.data._formats._tables.reports import refuse_one_sample
from nbmf_zoo.data._formats._tables.tokens import decimal_mark, is_value
from nbmf_zoo.data._formats.decoding import text_of
from nbmf_zoo.data._formats.delimited import Line, split_cells
from nbmf_zoo.data._formats.request import SMALLER, Request, optional
from nbmf_zoo.data._matrix import Matrix
from nbmf_zoo.data._memory import require_memory

if TYPE_CHECKING:
    from openpyxl.cell.read_only import ReadOnlyCell

_BYTES_PER_CELL = 100
_ABOUT = re.compile(r"(?i)\W*(read[ _-]?me|notes?|about|info|legend|description|code ?book)\W*")


class _Number(str):
    """The digits of a cell that a sheet stores as a number, whose value no decimal mark changes."""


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
    never calculated is not taken for an empty cell. The numbers are written with the decimal mark
    of those that the sheet holds as text, which becomes the request's.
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
        tables = filled if request.key or len(filled) < 2 else _with_data(request, filled)
        name = request.pick(tables, "sheet with cells")
        pairs = zip(books[0][name].iter_rows(), books[1][name].iter_rows(), strict=True)
        rows = [[_text(*both) for both in zip(*pair, strict=True)] for pair in pairs]
    width, rows = (
        max(map(len, rows)),
        [row * (n >= (request.skip or 0)) for n, row in enumerate(rows)],
    )
    request.decimal = mark = request.decimal or _mark_of_text(rows)
    return [
        Line(
            n,
            [c.replace(".", mark) if isinstance(c, _Number) else c for c in row]
            + [""] * (width - len(row)),
        )
        for n, row in enumerate(rows, start=1)
        if any(row)
    ]


def _with_data(request: Request, sheets: dict[str, Any]) -> dict[str, Any]:
    """Return the sheets that are more than text, and add a note that names the others."""
    tables = {
        name: sheet
        for name, sheet in sheets.items()
        if not _ABOUT.fullmatch(name)
        and any(is_value(str(cell)) for row in sheet.values for cell in row)
    }
    if len(tables) == 1:
        others = listed(name for name in sheets if name not in tables)
        request.notes.append(f"Read the sheet {listed(tables)}. For {others}, pass key=.")
    return tables or sheets


def _mark_of_text(rows: list[list[str]]) -> str:
    """Return the decimal mark of the numbers that a sheet holds as text."""
    texts = dict.fromkeys(cell for row in rows for cell in row if not isinstance(cell, _Number))
    mark, doubtful = decimal_mark(texts, ",")
    if doubtful:
        line = next(n for n, row in enumerate(rows, start=1) if doubtful in row)
        raise DataError(
            f"Line {line}: the text {doubtful!r} may have decimals or thousands. Pass decimal='.' "
            "or decimal=','."
        )
    return mark


def from_lines(request: Request, lines: list[Line], delimiter: str) -> Matrix:
    """Return the matrix in the lines of a table, wide or long. With `skip`, none is a title."""
    lines = rectangular(lines, request.notes if request.skip is None else None)
    if request.long:
        return from_long_lines(request, lines, delimiter)
    if request.columns is None:
        refuse_one_sample(lines[0])
    suspect_long_lines(request, lines)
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
    if isinstance(value, float):
        return _Number(value)
    return str(value).strip().replace("\u00a0", " ")
