"""What the text of a cell means: a number, a missing value, or neither."""

import re
from collections.abc import Iterable

import numpy as np

_WORDS = {
    **dict.fromkeys(("true", "t", "yes", "y", "yea", "aye"), 1.0),
    **dict.fromkeys(("false", "f", "no", "n", "nay"), 0.0),
    **dict.fromkeys(("", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "?", "."), np.nan),
}
_PLAIN = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)", re.ASCII)
# A space or an apostrophe that separates thousands.
_SPACES = re.compile(r"(?<=\d)[ \u00a0\u202f'](?=\d{3}(\D|$))")


def _grouped(mark: str) -> re.Pattern[str]:
    """Return a pattern for digits in threes with `mark` between them, and perhaps decimals."""
    mark = re.escape(mark)
    return re.compile(rf"[+-]?[1-9]\d{{0,2}}({mark}\d{{3}})+(?!{mark})([.,]\d+)?")


# For each decimal mark, the pattern of a number that has the other mark between its thousands.
_GROUPED = {".": _grouped(","), ",": _grouped(".")}


def parse(token: str, decimal: str) -> float | None:
    """Return a cell's value under this decimal mark: NaN if it is missing, `None` if it is text.

    Words such as `yes` and `false` are 1 and 0.
    """
    token = _SPACES.sub("", token.casefold().replace("\u2212", "-"))
    if token in _WORDS:
        return _WORDS[token]
    other = "," if decimal == "." else "."
    if other in token and not _GROUPED[decimal].fullmatch(token):
        return None
    token = token.replace(other, "").replace(",", ".")
    return float(token) if _PLAIN.fullmatch(token) else None


def is_number(token: str) -> bool:
    """Return whether the token is a number written in digits, under either decimal mark."""
    return any(map(str.isdigit, token)) and any(parse(token, mark) is not None for mark in ".,")


def is_value(token: str) -> bool:
    """Return whether the token is a number, or a word for 1 or 0."""
    return is_number(token) or _WORDS.get(token.casefold()) in (0, 1)


def is_text(token: str) -> bool:
    """Return whether the token is neither a value nor a missing one, under either decimal mark."""
    return all(parse(token, mark) is None for mark in ".,")


def decimal_mark(tokens: Iterable[str], delimiter: str) -> tuple[str, str | None]:
    """Return the decimal mark that most of the tokens need, and `None`.

    If the tokens leave the question open, the second result is one that reads both ways, such as
    `1,234`. A few stray tokens do not settle it against the mark that the delimiter suggests.
    """
    votes, both = {".": 0, ",": 0}, {".": list[str](), ",": list[str]()}
    for token in tokens:
        if "." in token or "," in token:
            point, comma = parse(token, "."), parse(token, ",")
            if (point is None) != (comma is None):
                votes["," if point is None else "."] += 1
            elif point is not None and token != ".":
                both["," if "," in token else "."].append(token)
    # Semicolons between the cells hint at decimal commas.
    mark, usual = max(votes, key=votes.__getitem__), "," if delimiter == ";" else "."
    if not votes[mark]:
        return mark, next(iter(both[","] + both["."] * (usual == ",")), None)
    return mark, both[usual][0] if mark != usual and len(both[usual]) > votes[mark] else None
