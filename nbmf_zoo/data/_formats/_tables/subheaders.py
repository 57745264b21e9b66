"""Finds the rows between a table's header and its data, such as units or the samples' sites."""

import re

from nbmf_zoo.data._errors import DataError, listed
from nbmf_zoo.data._formats._tables.tokens import is_number, is_text, is_value
from nbmf_zoo.data._formats.delimited import Line
from nbmf_zoo.data._formats.request import Request

_LINES, _COLUMNS = 40, 50
# This text stands for a measurement, as "n.d." and "<0.1" do, so a row of it is a row of data.
_IN_PLACE_OF_A_NUMBER = re.compile(
    r"(?i)[<>#].*|[^\w%‰°]*([\d.,]+\W*)?|n\W?[ad]\W?|b?[dl]l|lo[dq]|missing|error"
)


def without_subheaders(request: Request, lines: list[Line]) -> list[Line]:
    """Return the header and the data, and add a note that names the rows between them.

    Those rows hold text above columns of numbers. Rows of numbers among them go too, if they are
    the fewer. If the header names only groups of columns, the first such row completes it.

    Raises:
        DataError: If a row of text has too many rows of numbers above it to tell what they are.
    """
    header, *body = lines
    filled = [
        line for line in body if any(line.cells) and line.cells[0] not in (request.drop or ())
    ]
    last = [line.cells for line in filled[len(filled) // 2 :][-_LINES:]]
    numeric = [
        i
        for i in range(len(header.cells))[:_COLUMNS]
        if last
        and (is_number(last[-1][i]) or 2 * sum(is_value(cells[i]) for cells in last) > len(last))
    ]
    # Above digits, "F" is a sex or a unit, and not "false".
    counts = is_number if any(is_number(cells[i]) for cells in last for i in numeric) else is_value

    # A header that names groups of columns leaves gaps.
    grouped = not all(header.cells[i] for i in range(1, max(numeric, default=0) + 1))

    def texts(line: Line) -> list[str]:
        cells = [line.cells[i] for i in numeric if line.cells[i] not in request.missing]
        if any(map(counts, cells)) or not (words := list(filter(is_text, cells))):
            return []
        # Beside a label, text may stand for a measurement, and a lone word may be a mistake.
        if line.cells[0].casefold() not in ("", "unit", "units") or 0 in numeric:
            lone = sum(map(bool, cells)) < 2 and not grouped
            if lone or all(map(_IN_PLACE_OF_A_NUMBER.fullmatch, words)):
                return []
        return list(filter(None, cells))

    found = [line for line in filled[:-1][:_LINES] if texts(line)]
    if not found:
        return lines
    block = filled[: filled.index(found[-1]) + 1]
    if not request.guesses:
        block = found
    elif len(block) > len(found) and (
        len(block) >= 2 * len(found) or all(len(set(texts(line))) == 1 for line in found)
    ):
        stray = next(line for i, line in enumerate(found) if line is not block[i])
        raise DataError(
            f"Line {stray.number} ({listed(stray.cells, 4)}) holds text among rows of numbers. If "
            "the text marks gaps, list it in missing. If it annotates the columns, pass drop= with "
            f"the labels of all such rows: {stray.cells[0]!r}, and any that hold numbers."
        )
    gone, below = {line.number for line in block}, found[0].cells
    joined = [" ".join(filter(None, two)) for two in zip(header.cells, below, strict=True)]
    if grouped and _tell_apart(below):
        header, block = found[0], [header, *(line for line in block if line is not found[0])]
    elif not _tell_apart(header.cells) and _tell_apart(joined):
        header = Line(header.number, [header.cells[0], *joined[1:]])
    shown = listed(line.cells[0][:30] or f"line {line.number}" for line in block)
    request.notes.append(f"Set aside the rows that annotate the columns: {shown}.")
    return [header, *(line for line in body if line.number not in gone)]


def _tell_apart(names: list[str]) -> bool:
    """Return whether every column after the first has a name of its own."""
    return len(set(names[1:]) - {""}) == len(names) - 1
