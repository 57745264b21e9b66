"""Tells whether a table's first row or column of numbers is an axis, such as wavelengths, or data.

A sign counts only if most of the parallel lines lack it, and no sign depends on the unit.
"""

import re
from collections.abc import Callable, Iterable
from functools import partial
from typing import Literal

import numpy as np

from nbmf_zoo.data._formats._tables.annotation import AXIS, are_whole, plain

# These names may also be those of measurements, so the values must bear them out.
_MAY_BE_AXIS = re.compile(
    r"(time|year|month|week|day|date|hour|minute|second|depth|distance|frequency|freq|hz|energy"
    r"|angle|channel|bin|lambda|nm|ppm|cm 1|mz|rt)s?( .{1,7})?"
)
# So many of the parallel lines are compared with the first.
COMPARED = 20
# Chance gives even steps less often than the first of these, and exact ones than the second.
_CHANCE, _NO_CHANCE = 0.05, 1e-5
# Data is hardly ever in order, or evenly spaced, by chance if it has so many values.
_ENOUGH = 8


def seems_an_axis(
    line: np.ndarray, others: Iterable[np.ndarray], name: object, is_row: bool
) -> Literal["surely", "probably", "perhaps"] | None:
    """Return how sure it is that a line of numbers labels the others, or `None` if it is data.

    Args:
        line: The first row or column.
        others: Some of the parallel lines, with NaN where no number is.
        name: The text that stands before the line.
        is_row: Whether the line is a row. People often sort by a column and mix units between
            columns, so order and size say less about those.
    """
    if (size := len(line)) < 3 or not _is_distinct(line):
        return None
    ordered, even = _is_ordered(line), _is_even(line)
    if AXIS.fullmatch(plain(name)):
        return "surely"
    if not (ordered or even) or not (rest := [one for one in others if np.isfinite(one).any()]):
        return None

    def only(sign: Callable[[np.ndarray], bool]) -> bool:
        return sign(line) and sum(map(sign, rest)) <= len(rest) / 2

    cells = np.concatenate(rest)
    cells = cells[np.isfinite(cells)]
    apart = not ((cells >= line.min()) & (cells <= line.max())).any()
    counts_up = ordered and 0 <= line[0] < line[1] and are_whole(line, cells)
    if counts_up and len(set(cells) - {0}) <= 1 and cells.min() in (0, 1):
        return "surely"
    exact, narrow = (
        only(partial(_is_even, chance=_NO_CHANCE)),
        even and size > 3 and only(_is_narrow),
    )
    if (
        (_MAY_BE_AXIS.fullmatch(plain(name)) and (ordered or size >= _ENOUGH))
        or (exact and size >= (_ENOUGH if ordered else 2 * _ENOUGH))
        or (narrow and (is_row or (exact and size >= _ENOUGH) or (ordered and exact) or counts_up))
        or (is_row and apart and size >= _ENOUGH - 1 and only(_is_ordered))
    ):
        return "probably"
    if is_row:
        doubt = counts_up and (even or apart or size > 4)
        doubt |= only(_is_ordered) and (size >= _ENOUGH or (apart and (even or size > 4)))
    else:
        keys = counts_up and (apart or only(_is_distinct) or not are_whole(cells))
        doubt = size > 4 and ordered and (exact or narrow or (keys and only(_is_ordered)))
    return "perhaps" if doubt else None


def _is_distinct(line: np.ndarray) -> bool:
    return bool(np.isfinite(line).all()) and len(np.unique(line)) == len(line)


def _is_ordered(line: np.ndarray) -> bool:
    steps = np.diff(line)
    return bool((steps > 0).all() or (steps < 0).all())


def _is_even(line: np.ndarray, chance: float = _CHANCE) -> bool:
    """Return whether the sorted values have steps that are too much alike for chance."""
    steps = np.diff(np.sort(line))
    least = round(steps.min() / steps.mean(), 6) if _is_distinct(line) else 0
    return bool(least >= 0.5 and (1 - least) ** (len(steps) - 1) < chance)


def _is_narrow(line: np.ndarray) -> bool:
    """Return whether the values lie within a tenth of each other, as years do."""
    return bool(np.ptp(line) < 0.1 * np.abs(line).min())
