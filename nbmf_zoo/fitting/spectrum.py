"""How many components stand above the data's noise, judged from its singular values alone.

This is parallel analysis with random signs (Hong, Sheng and Dobriban 2020). Flipping the sign of
each residual at random keeps every cell's noise, however uneven or heavy-tailed, and leaves no
pattern. A singular value counts if it is larger than those that the flipped residuals give.
"""

import numpy as np
import scipy  # It imports `sparse.linalg` on first use.

_FLIPS = 3
# The bar lies this many of Tracy and Widom's units above the flips' mean, or three deviations.
_MARGIN = 2.0
_BALANCINGS, _REFILLS = 5, 4
# A line's variance is raised by this share of the usual one, so that no single count decides.
_LEAST_VARIANCE = 0.1
_MOST_LEVERAGE = 0.8
# Residuals below this share of the data are the rounding of float32.
_EXACT = 1e-5


def count_above_noise(values: np.ndarray, most: int, centred: bool) -> int:
    """Return how many patterns the matrix holds, up to `most`. NaN marks a missing cell.

    If `centred`, the columns' means are no pattern. Otherwise they and the rows' sizes are the
    first. The residuals hold the patterns that are not yet found, so the bar falls round by round.
    """
    rng, missing = np.random.default_rng(0), np.isnan(values)
    values = values / np.nanmax(abs(values))
    means = np.nanmean(values, axis=0, dtype=float)
    cells = np.where(missing, means, values) - centred * means
    count = int(not centred)
    fitted = count * np.outer(cells @ means / (means @ means or 1), means)
    while count < most:
        if (
            abs(residuals := np.where(missing, 0, cells - fitted)).max()
            <= _EXACT * abs(cells).max()
        ):
            break
        scales = _balancing(residuals)
        balanced = (cells / scales).astype(np.float32)
        for _ in range(1 + _REFILLS * missing.any()):
            np.copyto(balanced, fitted / scales, where=missing)
            left, sizes, right = _leading(balanced, min(2 * count + 4, most))
            fitted = (left[:, :count] * sizes[:count]) @ right[:count] * scales
        # A fit and the means take a share of each line's noise with them, which is given back here.
        kept = [1 - np.square(own).sum(axis=1) for own in (left[:, :count], right[:count].T)]
        kept[0] -= centred / len(cells)
        kept = [np.sqrt(np.maximum(own, 1 - _MOST_LEVERAGE)) for own in kept]
        noise = (balanced - fitted / scales) / np.outer(*kept)
        bar = max(_bar(noise.astype(np.float32), rng), _EXACT * sizes[0])
        if (found := int((sizes > bar).sum())) <= count:
            break
        count = found
        fitted = (left[:, :count] * sizes[:count]) @ right[:count] * scales
    return count


def _balancing(residuals: np.ndarray) -> np.ndarray:
    """Return a scale by row times one by column, under which all lines vary about alike."""
    squares, by_row = np.square(residuals), np.ones(len(residuals))
    for _ in range(_BALANCINGS):
        by_column = (1 / by_row) @ squares / len(by_row)
        by_column += _LEAST_VARIANCE * np.median(by_column[by_column > 0])
        by_row = squares @ (1 / by_column) / len(by_column)
        by_row += _LEAST_VARIANCE * by_row.mean()
    return np.outer(np.sqrt(by_row), np.sqrt(by_column))


def _bar(noise: np.ndarray, rng: np.random.Generator) -> float:
    """Return the size that the largest singular value of such noise would hardly ever reach."""
    signs = (rng.integers(2, size=noise.shape, dtype=bool) for _ in range(_FLIPS))
    flipped = (np.where(own, noise, -noise) for own in signs)
    unit = noise.std() * np.cbrt(np.sum(np.power(noise.shape, -0.5)))
    return float(np.mean([_leading(one, 1)[1][0] for one in flipped]) + _MARGIN * unit)


def _leading(matrix: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the `count` largest singular values with their vectors, the largest first."""
    first = np.random.default_rng(0).normal(size=min(matrix.shape)).astype(matrix.dtype)
    left, sizes, right = scipy.sparse.linalg.svds(matrix, count, tol=1e-2, v0=first)
    return left[:, ::-1], sizes[::-1], right[::-1]
