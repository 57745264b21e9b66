"""Giving each column of a table in mixed units a centre and a unit of its own."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from nbmf_zoo.core.fields import Arrays, nested
from nbmf_zoo.data import ColumnMoments, DataError, Matrix

# Columns are in mixed units if the largest deviation is this many times their median, or this many
# times their lower quartile. Pixels and answers on one scale stay below both.
_OVER_MEDIAN, _OVER_QUARTILE = 5, 10
# The deviation of a column with fewer cells says too little of its unit.
_FEWEST_CELLS = 5
# A column is lost among the others if their median deviation is this many times the root of its
# whole sum of squares. A pixel or an answer that is seldom other than zero stays above that.
_OVER_WHOLE_COLUMN = 10
# The columns' noise is measured on this many cells but no fewer rows, and in this many rounds.
_MOST_CELLS, _FEWEST_ROWS, _ROUNDS = 200_000, 100, 8
# Noise below this share of a deviation is taken for rounding.
_LEAST_NOISE = 1e-3


@dataclass(frozen=True, eq=False)
class Units(Arrays):
    """A cell is its column's centre plus its unit times a standardised value.

    Attributes:
        centres: Each column's mean, or 0 in a model that has no biases.
        deviations: The standard deviation of each column or of its noise, or a stand-in where that
            is 0 or unknown.
    """

    centres: Any = nested()
    deviations: Any = nested()

    @classmethod
    def of(cls, moments: ColumnMoments) -> "Units":
        """Return the columns' units. One that does not vary takes its own size, or the least."""
        units = np.where(moments.deviations > 0, moments.deviations, np.abs(moments.means))
        least = units[units > 0].min() if units.any() else 1
        return cls(moments.means, np.where(units > 0, units, least))

    @classmethod
    def of_noise(cls, X: Matrix, moments: ColumnMoments, rank: int) -> "Units":
        """Return units without centres, each the part of its column that the others do not predict.

        The prediction is from at most `rank` singular vectors, in which the columns are weighed by
        the last round's units. A column's own pull on them is taken out. Otherwise, as when its
        noise is learned, a component would settle on one column and leave that no noise at all.
        """
        deviations = cls.of(moments).deviations
        step = -(-len(X) // max(_MOST_CELLS // X.shape[1], _FEWEST_ROWS))
        values, fitted = np.asarray(X[::step], float) / deviations, moments.means / deviations
        seen, shares = ~np.isnan(values), np.ones(X.shape[1])
        wholes = np.nansum((values - fitted) ** 2, axis=0)
        count = min(rank, max(min(values.shape) // 3, 1))
        for _ in range(_ROUNDS):
            weighed = np.where(seen, values, fitted) / shares
            axes = np.linalg.svd(weighed, full_matrices=False)[2][:count]
            fitted = weighed @ axes.T @ axes * shares
            errors = np.nansum((values - fitted) ** 2, axis=0)
            expected = wholes * (1 - (axes**2).sum(axis=0)) ** 2
            shares = np.divide(errors, expected, out=np.ones_like(shares), where=errors < expected)
            shares = np.maximum(np.sqrt(shares), _LEAST_NOISE)
        return cls(np.zeros(X.shape[1]), deviations * shares)

    def are_alike(self, moments: ColumnMoments) -> bool:
        """Return whether these units of noise are about the same, as those of a spectrum are."""
        noise = self.deviations[moments.deviations > 0] + _LEAST_NOISE * moments.deviations.max()
        return not _differ_widely(noise) and np.median(noise) < _OVER_MEDIAN * noise.min()

    @property
    def are_extreme(self) -> bool:
        """Whether the squares of some units would lie too near the limits of float32."""
        return bool((np.abs(np.log10(self.deviations)) > 6).any())

    def require_width(self, columns: int) -> None:
        """Raise a `DataError` unless there is a unit for each of the data's columns."""
        if (known := len(self.centres)) != columns:
            raise DataError(f"The model has units for {known} columns, and the data {columns}.")


def are_mixed(moments: ColumnMoments) -> bool:
    """Return whether some columns vary so much more than others that they would hide them."""
    known = (moments.deviations > 0) & (moments.counts >= _FEWEST_CELLS)
    if known.sum() < 2:
        return False
    deviations, whole = moments.deviations[known], np.sqrt(moments.squares[known].min())
    return _differ_widely(deviations) or bool(np.median(deviations) > _OVER_WHOLE_COLUMN * whole)


def _differ_widely(deviations: np.ndarray) -> bool:
    quartile, median = np.quantile(deviations, [0.25, 0.5], method="lower")
    return bool(deviations.max() > min(_OVER_MEDIAN * median, _OVER_QUARTILE * quartile))
