"""The reader of a table of facts about rows, whose columns may be numbers or categories."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from nbmf_zoo.data._errors import DataError
from nbmf_zoo.data._formats._tables.grid import column_values, holds_text, rectangular
from nbmf_zoo.data._formats._tables.spreadsheets import lines_of_sheet, text_of_cells
from nbmf_zoo.data._formats._tables.subheaders import without_subheaders
from nbmf_zoo.data._formats._tables.tokens import is_number, parse
from nbmf_zoo.data._formats.delimited import split_cells
from nbmf_zoo.data._formats.request import Request, damage_reported


def read_by_row(path: Path, labelled: bool) -> pd.DataFrame:
    """Return a text table or an Excel sheet with a header, read by the rules of `read`.

    If it is `labelled`, its first column becomes the index, as text. A column that is mostly
    numbers must be all numbers, so that a slip of the pen does not turn it into categories.
    """
    request, is_excel = Request(path), path.suffix.lower() == ".xlsx"
    try:
        with damage_reported("xlsx" if is_excel else "csv"):
            lines, delimiter = (
                (lines_of_sheet(request), ",")
                if is_excel
                else split_cells(text_of_cells(request), None)
            )
            lines = without_subheaders(request, rectangular(lines, request.notes))
            header, *body = (line for line in lines if any(line.cells))
            numbers, found = [line.number for line in body], dict[str, object]()
            for place, name in list(enumerate(header.cells))[labelled:]:
                cells = [line.cells[place] for line in body]
                if name in found:
                    raise DataError(f"Two columns are named {name!r}. Rename one.")
                if any(map(is_number, cells)) and not holds_text(cells, []):
                    found[name] = column_values(request, cells, numbers, name, delimiter)
                elif name or any(cells):
                    found[name] = [None if _is_gap(cell) else cell for cell in cells]
    except DataError as error:
        raise DataError(f"Cannot read {path}. {error}") from error
    if request.notes:
        warnings.warn(f"{path}: {' '.join(request.notes)}", stacklevel=2)
    return pd.DataFrame(found, [line.cells[0] for line in body] if labelled else None)


def _is_gap(cell: str) -> bool:
    """Return whether a category's cell is missing. `None` is a category, as of treatments."""
    return cell.casefold() != "none" and bool(np.isnan(parse(cell, ".") or 0))
