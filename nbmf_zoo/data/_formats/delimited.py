"""From the bytes of a delimited text file to its cells."""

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
    number: int
    cells: list[str]


def split_cells(
    content: bytes, delimiter: str | None, encoding: str | None, notes: list[str]
) -> tuple[list[Line], str]:
    """The lines that are not empty, their cells trimmed, and the delimiter."""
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
    """How evenly the delimiter cuts the first lines. Most lines need agree, as titles may not."""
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
    """If the content is `partial`, it may end within a character."""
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
    return byte[0].encode(errors="surrogateescape").decode("cp1252", errors="replace")
