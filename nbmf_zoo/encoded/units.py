"""Giving each column of a table in mixed units a centre and a unit of its own."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from nbmf_zoo.core.fields import Arrays, nested
from nbmf_zoo.data import Matrix

# Columns are in mixed units if the largest deviation is this many times their median, or this many
# times their lower quartile. Pixels and answers on one scale stay below both.
_OVER_MEDIAN, _OVER_QUARTILE = 5, 10
# The deviation of a column with fewer cells says too little of its unit.
_FEWEST_CELLS = 5


@dataclass(frozen=True, eq=False)
class Units(Arrays):
    """A cell is its column's centre plus its unit times a standardised value.

    Attributes:
        centres: Each column's mean.
        deviations: Each column's standard deviation, or a stand-in where that is 0 or unknown.
    """

    centres: Any = nested()
    deviations: Any = nested()


class ColumnMoments(NamedTuple):
    """For each column, its observed cells' number, mean, and sum of squares about that mean."""

    counts: np.ndarray
    means: np.ndarray
    squares: np.ndarray

    @classmethod
    def of(cls, X: Matrix) -> "ColumnMoments":
        """Measure the columns in two passes, so that a large mean does not swamp the spread."""
        means = np.zeros(X.shape[1])

        def by_column(block: Matrix) -> np.ndarray:
            cells = block._observed()
            values = cells.values - means[cells.columns]
            sums = (np.bincount(cells.columns, w, len(means)) for w in (None, values, values**2))
            return np.stack(list(sums))

        counts, sums, _ = X._summed(by_column)
        means += sums / np.maximum(counts, 1)
        return cls(counts, means, X._summed(by_column)[2])

    @property
    def deviations(self) -> np.ndarray:
        """Each column's standard deviation, or 0 where it is only rounding."""
        found = np.sqrt(self.squares / np.maximum(self.counts, 1))
        return np.where(found > 1e-12 * np.abs(self.means), found, 0)

    @property
    def are_mixed(self) -> bool:
        """Whether some columns vary so much more than the others that they would hide them."""
        known = self.deviations[(self.deviations > 0) & (self.counts >= _FEWEST_CELLS)]
        if len(known) < 2:
            return False
        quartile, median = np.quantile(known, [0.25, 0.5], method="lower")
        return bool(known.max() > min(_OVER_MEDIAN * median, _OVER_QUARTILE * quartile))

    def units(self) -> Units:
        """Return the units. A column that does not vary takes its own size, or else 1."""
        size = np.where(self.means != 0, np.abs(self.means), 1)
        return Units(self.means, np.where(self.deviations > 0, self.deviations, size))
