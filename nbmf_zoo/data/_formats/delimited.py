"""Decodes the bytes of a delimited text file, and cuts the text into cells."""

import codecs
import csv
import io
import re
from collections import Counter
from itertools import islice
from typing import NamedTuple

from nbmf_zoo.data._errors import DataError

# In order of trust: a comma also turns up inside numbers and labels, and a space anywhere.
_DELIMITERS = ("\t", ";", "|", ",", " ")
_LINES_SAMPLED = 200
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class Line(NamedTuple):
    """The cells of one line, and its number in the file, counted from 1, for messages."""

    number: int
    cells: list[str]


def split_cells(
    content: bytes, delimiter: str | None, encoding: str | None, notes: list[str]
) -> tuple[list[Line], str]:
    """Return the lines that are not empty, with their cells trimmed, and the delimiter.

    If no delimiter is given, it is the one in Excel's opening `sep=` line, or else the one that
    cuts the lines most evenly.
    """
    text = decoded(content, encoding, notes)
    if stated := re.match(r'"?sep=(.)"?(?=[\r\n])', text):
        delimiter, text = delimiter or stated[1], text[stated.end() :]
    delimiter = delimiter or max(_DELIMITERS, key=lambda mark: _regularity(text, mark))
    reader, lines = _reader(text, delimiter, strict=True), []
    try:
        for cells in reader:
            trimmed = [cell.strip().replace("\u00a0", " ") for cell in cells]
            if trimmed not in ([], [""]) or cells == [""]:
                lines.append(Line(reader.line_num, trimmed))
    except csv.Error as error:
        begun = lines[-1].number + 1 if lines else 1
        raise DataError(f"The quotation marks from line {begun} on are amiss ({error}).") from None
    return lines, delimiter


def _reader(text: str, delimiter: str, strict: bool = False) -> "csv.Reader":  # type: ignore[name-defined]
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
    try:
        widths = [len(cells) for cells in islice(_reader(text, delimiter), _LINES_SAMPLED) if cells]
    except csv.Error:
        return -1
    cut = Counter(width for width in widths if width > 1)
    if not cut or sum(cut.values()) * 2 < len(widths):
        return 0.1 * (delimiter == ",")
    share = max(cut.values()) / len(widths)
    return 0.2 if delimiter == " " else 1 + (delimiter != ",") * (share >= 0.5) * 0.3 + share


def decoded(content: bytes, encoding: str | None, notes: list[str], partial: bool = False) -> str:
    """Return the bytes as text, with every line break made a plain newline.

    Without an `encoding`, a byte order mark or the zero bytes of UTF-16 decide. Failing those the
    text is UTF-8, and invalid bytes are read as Windows-1252 with a note. If the content is
    `partial`, it may end within a character.

    Raises:
        DataError: If the bytes are not text, or not valid in the stated encoding.
    """
    stated = encoding or next((n for mark, n in _MARKS.items() if content.startswith(mark)), None)
    head = content[:4096]
    if stated is None and head.count(0) > len(head) / 4:
        stated = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = codecs.getincrementaldecoder(stated or "utf-8")().decode(content, not partial)
    except LookupError:
        raise DataError(f"There is no encoding named {encoding!r}.") from None
    except UnicodeError as error:
        line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
        if stated:
            raise DataError(
                f"Line {line} is not valid {stated}. Pass the right encoding."
            ) from None
        text = re.sub("[\udc80-\udcff]", _from_windows, content.decode(errors="surrogateescape"))
        notes.append(
            f"Line {line} is not UTF-8, so such bytes were read as Windows-1252. If the "
            "labels look wrong, pass the right encoding."
        )
    if re.search("[\x00-\x08]", text[:4096]):
        raise DataError("This is not a text file. Save the matrix as CSV, or pass format=.")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _from_windows(byte: re.Match[str]) -> str:
    """Return the Windows-1252 character for a byte that UTF-8 decoding left as a surrogate."""
    return byte[0].encode(errors="surrogateescape").decode("cp1252", errors="replace")
