"""Finds installed fonts for the letters that a picture's own font lacks, such as Chinese ones."""

import warnings
from contextlib import suppress
from functools import cache
from typing import Any

from matplotlib import font_manager
from matplotlib.text import Text


def lettered(figure: Any) -> Any:
    """Return the figure, with a fallback font for each text that needs one, or else warn."""
    lacking = False
    for text in figure.findobj(lambda one: isinstance(one, Text) and not one.get_text().isascii()):
        own = _letters_of(font_manager.findfont(text.get_fontproperties()))
        needed = {c for c in text.get_text() if c.isprintable() and ord(c) not in own}
        families = dict.fromkeys(map(_family_with, sorted(needed)))
        text.set_fontfamily([*text.get_fontfamily(), *filter(None, families)])
        lacking |= None in families
    if lacking:
        warnings.warn(
            "No installed font has all the letters of the labels, so the pictures show boxes. "
            "Install one, such as Noto Sans CJK, and delete Matplotlib's font cache.",
            stacklevel=1,
        )
    return figure


@cache
def _letters_of(path: str) -> frozenset[int]:
    with suppress(OSError, RuntimeError):
        return frozenset(font_manager.get_font(path).get_charmap())
    return frozenset()


@cache
def _family_with(letter: str) -> str | None:
    for font in font_manager.fontManager.ttflist:
        # Matplotlib's last resort has a box for every letter.
        usable = font.style == "normal" and "last resort" not in font.name.lower()
        if usable and ord(letter) in _letters_of(font.fname):
            return font.name
    return None
