"""Turns a file's bytes into text."""

import re
from pathlib import Path

import chardet

from nbmf_zoo.data._errors import DataError
from nbmf_zoo.data._formats.request import Request, content

# Windows-1252 is the only code page, because a table has too few letters to tell several apart.
# Beside Windows-1251 or CP932, labels such as "Müller" and "µg/m³" come out in the wrong script.
_ENCODINGS = "ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"
# Other scripts, and UTF-8, look like this in Windows-1252, and Western European words do not.
_GARBLED = re.compile(r"(?<![A-Za-z])([^\0-\xa0…€])(?!\1)[^\0-\xa0…€]{2}|ƒ|Ã[\xa0-\xbf]")
_BINARY = "This is not a text file. Save the matrix as CSV, or pass format=."
WRONG_ENCODING = (
    "Pass the file's encoding, such as encoding='cp1251' or 'cp932', or save it as UTF-8."
)


def text_of(request: Request, path: Path | None = None, keep_numbers: bool = False) -> str:
    """Return the text of the file at `path`, or that of the request's after the lines to `skip`.

    With `keep_numbers`, the skipped lines stay as empty ones.

    Raises:
        DataError: If the bytes are not text, or their encoding is not known.
    """
    request.decodes = True
    text, encoding = decoded(content(path or request.path), request.encoding)
    if encoding == "cp1252" and not request.encoding and not text.isascii():
        if garbled := _GARBLED.search(text):
            line = text.count("\n", 0, garbled.start()) + 1
            raise DataError(f"Line {line} is neither UTF-8 nor Western European. {WRONG_ENCODING}")
        request.notes.append("Read as Windows-1252. If the labels look wrong, pass encoding=.")
    skip = 0 if path else request.skip or 0
    *skipped, rest = text.split("\n", skip)
    if len(skipped) < skip:
        raise DataError(f"It has no lines after the {skip:,} to skip.")
    return "\n" * (skip * keep_numbers) + rest


def decoded(raw: bytes, encoding: str | None, errors: str = "strict") -> tuple[str, str]:
    """Return the bytes as text, with every line break made a plain newline, and their encoding."""
    # DOS ended a text file with a control character, which chardet takes for a sign of no text.
    encoding = (
        encoding
        or chardet.detect(
            raw.rstrip(b"\x1a"),
            max_bytes=len(raw) + 1,
            include_encodings=_ENCODINGS,
            compat_names=False,
        )["encoding"]
    )
    if encoding is None:
        raise DataError(_BINARY)
    try:
        text = raw.decode(encoding, errors)
    except UnicodeError as error:
        line = raw.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise DataError(f"Line {line} is not valid {encoding}. {WRONG_ENCODING}") from None
    if re.search("[\x00-\x08]", text[:4096]):
        raise DataError(_BINARY)
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n"), encoding
