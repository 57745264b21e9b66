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
_SPACES = re.compile(r"(?<=\d)[ \u00a0\u202f'](?=\d{3}(\D|$))")


def _grouped(mark: str) -> re.Pattern[str]:
    """Digits in threes with this mark between them, and perhaps decimals after another."""
    mark = re.escape(mark)
    return re.compile(rf"[+-]?[1-9]\d{{0,2}}({mark}\d{{3}})+(?!{mark})([.,]\d+)?")


_GROUPED = {".": _grouped(","), ",": _grouped(".")}


def parse(token: str, decimal: str) -> float | None:
    """The value under this decimal mark: NaN if missing, `None` if the token is text."""
    token = _SPACES.sub("", token.casefold().replace("\u2212", "-"))
    if token in _WORDS:
        return _WORDS[token]
    other = "," if decimal == "." else "."
    if other in token and not _GROUPED[decimal].fullmatch(token):
        return None
    token = token.replace(other, "").replace(",", ".")
    return float(token) if _PLAIN.fullmatch(token) else None


def is_number(token: str) -> bool:
    """Whether the token is written in digits, under either decimal mark."""
    return any(map(str.isdigit, token)) and any(parse(token, mark) is not None for mark in ".,")


def is_text(token: str) -> bool:
    return all(parse(token, mark) is None for mark in ".,")


def decimal_mark(tokens: Iterable[str], delimiter: str) -> tuple[str, str | None]:
    """The mark that the numbers use, and a token that reads both ways if they leave it open."""
    votes, doubtful = {".": 0, ",": 0}, None
    for token in tokens:
        if "." in token or "," in token:
            point, comma = parse(token, "."), parse(token, ",")
            if (point is None) != (comma is None):
                votes["," if point is None else "."] += 1
            # A point is taken at its word, except where semicolons hint at decimal commas.
            elif point is not None and token != "." and ("," in token or delimiter == ";"):
                doubtful = doubtful or token
    if any(votes.values()):
        return max(votes, key=votes.__getitem__), None
    return ".", doubtful
