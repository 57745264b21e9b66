"""Readers of expression tables that mark their own extent: GCT, and GEO's series matrices."""

from nbmf_zoo.data._convert import as_matrix
from nbmf_zoo.data._errors import DataError, listed
from nbmf_zoo.data._formats._tables.grid import block_values, rectangular
from nbmf_zoo.data._formats._tables.spreadsheets import text_of_cells
from nbmf_zoo.data._formats.delimited import Line, split_cells
from nbmf_zoo.data._formats.request import Request
from nbmf_zoo.data._matrix import Matrix

_BEGIN, _END = "!series_matrix_table_begin", "!series_matrix_table_end"


def read_gct(request: Request) -> Matrix:
    """Return the genes × samples of a GCT file, without its annotation of either.

    The second line gives the numbers of genes and samples. In version 1.3 it then gives those of
    the annotating columns and rows, while version 1.2 has just one column of descriptions.
    """
    lines, delimiter = split_cells(text_of_cells(request), request.delimiter)
    lines = [line for line in lines if any(line.cells)]
    sizes = " ".join(lines[1].cells).split() if len(lines) > 2 else []
    if len(sizes) not in (2, 4) or not all(size.isdecimal() for size in sizes):
        raise DataError("Line 2 of a GCT file gives its numbers of rows and columns.")
    height, width, beside, above = (*map(int, sizes), 1, 0)[:4]
    header, *body = rectangular(lines[2:], None)
    names = header.cells[: max(i for i, cell in enumerate(header.cells) if cell) + 1]
    if (found := (len(body) - above, len(names) - 1 - beside)) != (height, width):
        raise DataError(
            f"Line 2 announces {height:,} rows and {width:,} samples, and there are {found[0]:,} "
            f"and {found[1]:,}. It may be cut short."
        )
    if aside := [*names[1 : 1 + beside], *(line.cells[0] for line in body[:above])]:
        request.notes.append(f"Set aside the annotation {listed(aside, 20)}.")
    return _labelled(request, names, body[above:], 1 + beside, delimiter)


def read_series(request: Request) -> Matrix:
    """Return the probes × samples between the two marks of a series matrix."""
    text = text_of_cells(request)
    before, _, rest = text.partition(_BEGIN)
    table, ended, _ = rest.partition("\n")[2].partition(_END)
    if not ended:
        raise DataError(f"It has no table between {_BEGIN} and {_END}. It may be cut short.")
    # Empty lines stand in for the description, so that messages give the file's line numbers.
    table = "\n" * (before.count("\n") + 1) + table.rpartition("\n")[0]
    lines, delimiter = split_cells(table, request.delimiter)
    if len(lines := [line for line in lines if any(line.cells)]) < 2:
        raise DataError(
            "Its table is empty. GEO keeps the counts of a sequencing study in the series' "
            "supplementary files."
        )
    header, *body = rectangular(lines, None)
    names = header.cells[: max(i for i, cell in enumerate(header.cells) if cell) + 1]
    return _labelled(request, names, body, 1, delimiter)


def _labelled(
    request: Request, names: list[str], body: list[Line], first: int, delimiter: str
) -> Matrix:
    """Return the cells from the column `first` on, with each line's first cell as its label."""
    if not body or first >= len(names):
        raise DataError("There is a header but no data.")
    cells = [Line(number, own[first : len(names)]) for number, own in body]
    values = block_values(request, cells, names[first:], delimiter)
    return as_matrix(values, rows=[line.cells[0] for line in body], columns=names[first:])
