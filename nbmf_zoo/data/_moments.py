"""The number, mean and spread of each column's cells, which one pass over the rows gives."""

from dataclasses import dataclass

import numpy as np

from nbmf_zoo.data._matrix import Matrix


@dataclass(frozen=True, eq=False)
class ColumnMoments:
    """For each column, its observed cells' number, mean, and sum of squares about that mean.

    The moments of two sets of rows add up to those of their union. Squares are always taken about a
    mean, so that a large mean does not swamp the spread.
    """

    counts: np.ndarray
    means: np.ndarray
    squares: np.ndarray

    @classmethod
    def of_block(cls, X: Matrix) -> "ColumnMoments":
        """Measure a matrix in memory. The zeros that a sparse one leaves out are not built."""
        height, width = X.shape
        if not X.is_sparse:
            counts = height - np.isnan(X.values).sum(axis=0)
            means = np.nansum(X.values, axis=0, dtype=float) / np.maximum(counts, 1)
            return cls(counts, means, np.nansum((X.values - means) ** 2, axis=0))
        values, columns = X.values.data, X.values.indices
        zeros = (height - np.bincount(columns, minlength=width)) * (X.absent == "zero")
        values, columns = values[~np.isnan(values)], columns[~np.isnan(values)]
        counts = zeros + np.bincount(columns, minlength=width)
        means = np.bincount(columns, values, width) / np.maximum(counts, 1)
        squares = np.bincount(columns, (values - means[columns]) ** 2, width)
        return cls(counts, means, squares + zeros * means**2)

    def __add__(self, other: "ColumnMoments") -> "ColumnMoments":
        """Return the moments of both sets of rows, by the formula of Chan, Golub and LeVeque."""
        counts, gap = self.counts + other.counts, other.means - self.means
        share = other.counts / np.maximum(counts, 1)
        squares = self.squares + other.squares + gap**2 * self.counts * share
        return ColumnMoments(counts, self.means + gap * share, squares)

    def __radd__(self, zero: int) -> "ColumnMoments":
        """Let `sum` begin from 0."""
        return self

    @property
    def powers(self) -> tuple[np.ndarray, np.ndarray]:
        """Each column's sum of its cells, and of their squares."""
        return self.counts * self.means, self.squares + self.counts * self.means**2

    @property
    def deviations(self) -> np.ndarray:
        """Each column's standard deviation, or 0 where it is only rounding."""
        found = np.sqrt(self.squares / np.maximum(self.counts, 1))
        return np.where(found > 1e-12 * np.abs(self.means), found, 0)
