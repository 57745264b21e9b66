"""The compiled CPU draw of PG(1, c), by rejection from tabulated strips.

For each tilt of a grid, upright strips of equal area cover the density. They are laid outward from
the mode, each as high as the density at its inner edge. A point in a random strip is accepted if it
lies under the density. The next lower tilt of the grid serves any c, because raising the tilt
multiplies the density by `exp(-(c² - lower²) x / 2)`, which is at most 1. A linear bound on that
factor and the density at the strip's outer edge settle most points without an exponential.
"""

import math
from functools import cache

import numpy as np

from nbmf_zoo.inference.cpu.splitmix import open_stream, sweep, uniform
from nbmf_zoo.inference.cpu.variates import chance, new_stream, normal, part

_TILTS, _TILTS_PER_UNIT = 96, 8
_AREA, _MOST_STRIPS = 1 / 128, 160
# The mass beyond this is below 2^-53 at every tilt.
_FARTHEST = 8.0
# This much is added to a strip's height and taken from its floor, to cover rounding.
_MARGIN = 1e-6


def draw(drawn: np.ndarray, tilts: np.ndarray, seeds: np.ndarray) -> None:
    """Fill `drawn` with a draw for each of the `tilts`, or with NaN where that is not finite."""
    _draw(drawn.ravel(), tilts.ravel(), seeds, *_tables())


@cache
def _tables() -> tuple[np.ndarray, np.ndarray]:
    """Return each tilt's strips, and how many it has.

    A strip is its inner edge, its width (negative to the left of the mode), the share of its height
    that lies under the density throughout, and that height.
    """
    strips, counts = np.zeros((_TILTS, _MOST_STRIPS, 4)), np.zeros(_TILTS)
    _lay_out(strips, counts)
    return strips, counts


@part
def _beside_first_term(x: float) -> float:
    """Return the density of PG(1, c) over its series' first term, which is the same for all c.

    The density has two alternating series, and at any x one converges to rounding in four terms.
    """
    left, right = 0.5 / x, 2 * math.pi**2 * x
    ratio = math.exp(-2 * max(left, right))
    series = 1 - ratio * (3 - ratio**2 * (5 - 7 * ratio**3))
    if left > right:
        return series
    return series * math.sqrt((2 * math.pi * x) ** 3) * math.exp((left - right) / 4)


@part
def _unscaled_density(x: float, c: float) -> float:
    """Return the density of PG(1, c) at x, divided by `cosh(c / 2)`."""
    if x <= 0:
        return 0.0
    first = math.exp(-0.125 / x - c * c * x / 2) / math.sqrt(2 * math.pi * x**3)
    return first * _beside_first_term(x)


@sweep
def _lay_out(strips: np.ndarray, counts: np.ndarray) -> None:
    for level in range(_TILTS):
        c, mode, above = level / _TILTS_PER_UNIT, 1e-3, 0.25
        for _ in range(60):
            one, other = (2 * mode + above) / 3, (mode + 2 * above) / 3
            if _unscaled_density(one, c) < _unscaled_density(other, c):
                mode = one
            else:
                above = other
        count, area = 0, _AREA / math.cosh(c / 2)
        for direction in (-1, 1):
            edge = mode
            while 0 < edge < _FARTHEST:
                height = _unscaled_density(edge, c) * (1 + _MARGIN)
                if height * _FARTHEST < area * 2.0**-53:
                    break
                width = direction * area / height
                floor = _unscaled_density(min(edge + width, 2 * _FARTHEST), c) / height
                strips[level, count, 0], strips[level, count, 1] = edge, width
                strips[level, count, 2] = floor * (1 - _MARGIN) if floor > _MARGIN else 0
                strips[level, count, 3] = height
                edge, count = edge + width, count + 1
        counts[level] = count


@part
def _beyond_the_tables(stream: np.ndarray, c: float) -> float:
    """Draw by rejection from the series' first term, which is an inverse Gaussian."""
    while True:
        half = 2 * normal(stream) ** 2
        reciprocal = 2 * c + half + math.sqrt(half) * math.sqrt(half + 4 * c)
        smaller = chance(stream) * (reciprocal + 2 * c) <= reciprocal
        x = 1 / reciprocal if smaller else reciprocal / (2 * c) / (2 * c)
        if chance(stream) <= _beside_first_term(x):
            return x


@sweep
def _draw(
    drawn: np.ndarray, tilts: np.ndarray, seeds: np.ndarray, strips: np.ndarray, counts: np.ndarray
) -> None:
    stream, spare = open_stream(seeds, 0), new_stream(seeds)
    for cell in range(len(tilts)):
        c = abs(np.float64(tilts[cell]))
        if not c < _TILTS / _TILTS_PER_UNIT:
            drawn[cell] = _beyond_the_tables(spare, c) if c < np.inf else np.nan
            continue
        level = np.uint32(c * _TILTS_PER_UNIT)
        lower = level / _TILTS_PER_UNIT
        decay = (c * c - lower * lower) / 2
        while True:
            stream, across = uniform(stream)
            stream, up = uniform(stream)
            across *= counts[level]
            strip = np.uint32(across)
            x = strips[level, strip, 0] + (across - strip) * strips[level, strip, 1]
            floor = strips[level, strip, 2]
            if floor > 0 and up < floor * (1 - decay * x):
                break
            if x < _FARTHEST and up * strips[level, strip, 3] < _unscaled_density(x, c):
                break
        drawn[cell] = x
