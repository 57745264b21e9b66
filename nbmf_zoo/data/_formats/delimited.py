"""Decodes the bytes of a delimited text file, and cuts the text into cells."""

import codecs
import csv
import io
import re
from collections import Counter
from itertools import islice
from typing import NamedTuple

from nbmf_zoo.data._errors import DataError
from nbmf_zoo.data._formats.request import Request, content

# In order of trust: a comma also turns up inside numbers and labels, and a space anywhere.
_DELIMITERS = ("\t", "::", ";", "|", ",", " ")
# The control character that stands in for a delimiter of several characters.
_UNIT = "\x01"
_LINES_SAMPLED = 200
_BINARY = "This is not a text file. Save the matrix as CSV, or pass format=."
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


def text_of(request: Request, keep_numbers: bool = False) -> str:
    """Return the file's text after the lines to `skip`, which with `keep_numbers` stay as empty."""
    text, skip = decoded(content(request.path), request.encoding, request.notes), request.skip or 0
    *skipped, rest = text.split("\n", skip)
    if len(skipped) < skip:
        raise DataError(f"It has no lines after the {skip:,} to skip.")
    return "\n" * (skip * keep_numbers) + rest


def split_cells(text: str, delimiter: str | None) -> tuple[list[Line], str]:
    """Return the lines that are not empty, with their cells trimmed, and the delimiter.

    If no delimiter is given, it is the one in Excel's opening `sep=` line, or else the one that
    cuts the lines most evenly.
    """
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
    try:
        widths = [len(cells) for cells in islice(_reader(text, delimiter), _LINES_SAMPLED) if cells]
    except csv.Error:
        return -1
    cut = Counter(width for width in widths if width > 1)
    if not cut or sum(cut.values()) * 2 < len(widths):
        return 0.1 * (delimiter == ",")
    share = max(cut.values()) / len(widths)
    return 0.2 if delimiter == " " else 1 + (delimiter != ",") * (share >= 0.5) * 0.3 + share


def decoded(raw: bytes, encoding: str | None, notes: list[str], partial: bool = False) -> str:
    """Return the bytes as text, with every line break made a plain newline.

    Without an `encoding`, a byte order mark or the zero bytes of UTF-16 decide. Failing those the
    text is UTF-8, and invalid bytes are read as Windows-1252 with a note. If the content is
    `partial`, it may end within a character.

    Raises:
        DataError: If the bytes are not text, or not valid in the stated encoding.
    """
    stated = encoding or next((n for mark, n in _MARKS.items() if raw.startswith(mark)), None)
    head = raw[:4096]
    guessed = stated is None and head.count(0) > len(head) / 4
    if guessed:
        stated = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = codecs.getincrementaldecoder(stated or "utf-8")().decode(raw, not partial)
    except LookupError:
        raise DataError(f"There is no encoding named {encoding!r}.") from None
    except UnicodeError as error:
        line = raw.count(b"\n", 0, getattr(error, "start", 0)) + 1
        # Text that is not UTF-16 or UTF-32 has no zero bytes.
        if guessed or (0 in head and not re.search("16|32", stated or "")):
            raise DataError(_BINARY) from None
        if stated:
            raise DataError(
                f"Line {line} is not valid {stated}. Pass the right encoding."
            ) from None
        text = re.sub("[\udc80-\udcff]", _from_windows, raw.decode(errors="surrogateescape"))
        notes.append(
            f"Line {line} is not UTF-8, so such bytes were read as Windows-1252. If the "
            "labels look wrong, pass the right encoding."
        )
    if re.search("[\x00-\x08]", text[:4096]):
        raise DataError(_BINARY)
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _from_windows(byte: re.Match[str]) -> str:
    """Return the Windows-1252 character for a byte that UTF-8 decoding left as a surrogate."""
    return byte[0].encode(errors="surrogateescape").decode("cp1252", errors="replace")
