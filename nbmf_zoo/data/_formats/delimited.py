"""Cuts the text of a delimited file into cells."""

import csv
import io
import re
from collections import Counter
from itertools import islice
from typing import NamedTuple

from nbmf_zoo.data._errors import DataError

# In order of trust: a comma also turns up inside numbers and labels, and a space anywhere.
_DELIMITERS = ("\t", "::", ";", "|", ",", " ")
# The control character that stands in for a delimiter of several characters.
_UNIT = "\x01"
_LINES_SAMPLED = 200
_ENCLOSED = re.compile(r'(?<![^\t\n])"((?:[^"\t\n]|"")*+)"(?![^\t\n])')


class Line(NamedTuple):
    """The cells of one line, and its number in the file, counted from 1, for messages."""

    number: int
    cells: list[str]


def split_cells(text: str, delimiter: str | None) -> tuple[list[Line], str]:
    """Return the lines that are not empty, with their cells trimmed, and the delimiter.

    If no delimiter is given, it is the one in Excel's opening `sep=` line, or else the one that
    cuts the lines most evenly.
    """
    if stated := re.match(r'"?sep=(.)"?(?=[\r\n])', text):
        delimiter, text = delimiter or stated[1], text[stated.end() :]
    delimiter = delimiter or max(_DELIMITERS, key=lambda mark: _regularity(text, mark))
    try:
        lines = _lines(_reader(text, delimiter, strict=True))
    except DataError:
        if delimiter != "\t":
            raise
        return _unquoted(text), delimiter
    # Most formats with tabs have no quoting, and there a stray quotation mark swallows cells.
    if delimiter == "\t" and '"' in text and any("\t" in "".join(line.cells) for line in lines):
        literal = _unquoted(text)
        return min(literal, lines, key=lambda own: len({len(cells) for _, cells in own})), delimiter
    return lines, delimiter


def _lines(reader: "csv.Reader") -> list[Line]:  # type: ignore[name-defined]
    lines: list[Line] = []
    try:
        for cells in reader:
            trimmed = [cell.strip().replace("\u00a0", " ") for cell in cells]
            if trimmed not in ([], [""]) or cells == [""]:
                lines.append(Line(reader.line_num, trimmed))
    except csv.Error as error:
        begun = lines[-1].number + 1 if lines else 1
        raise DataError(f"The quotation marks from line {begun} on are amiss ({error}).") from None
    return lines


def _unquoted(text: str) -> list[Line]:
    """Return the lines cut at every tab. A quotation mark is content, except around a cell."""
    text = _ENCLOSED.sub(lambda cell: cell[1].replace('""', '"'), text)
    return _lines(csv.reader(io.StringIO(text), delimiter="\t", quoting=csv.QUOTE_NONE))


def _reader(text: str, delimiter: str, strict: bool = False) -> "csv.Reader":  # type: ignore[name-defined]
    if len(delimiter) > 1:
        # A delimiter within quotation marks is content.
        outside = re.compile(rf'("[^"\n]*")|{re.escape(delimiter)}')
        text = (
            outside.sub(lambda m: m[1] or _UNIT, text)
            if '"' in text
            else text.replace(delimiter, _UNIT)
        )
        delimiter = _UNIT
    lines = io.StringIO(text, newline=None)
    # Spaces after a closing quotation mark, or at the ends of a line, are not content.
    padding = re.compile(rf'(?<=") +(?={re.escape(delimiter)}|$)' if delimiter != " " else " +$")
    unpadded = (
        padding.sub("", line) if '" ' in line or delimiter == " " else line for line in lines
    )
    return csv.reader(unpadded, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _regularity(text: str, delimiter: str) -> float:
    """Return a score for how evenly the delimiter cuts the first lines. The highest one wins.

    Only most of the lines need agree, since titles may not. Commas and spaces score less than the
    other delimiters, because they also occur inside cells.
    """
    if delimiter not in text:
        return 0.1 * (delimiter == ",")
    # A stray quotation mark must not hide the tabs after it.
    text = text.replace('"', "") if delimiter == "\t" else text
    try:
        widths = [len(cells) for cells in islice(_reader(text, delimiter), _LINES_SAMPLED) if cells]
    except csv.Error:
        return -1
    cut = Counter(width for width in widths if width > 1)
    if not cut or sum(cut.values()) * 2 < len(widths):
        return 0.1 * (delimiter == ",")
    share = max(cut.values()) / len(widths)
    return 0.2 if delimiter == " " else 1 + (delimiter != ",") * (share >= 0.5) * 0.3 + share
