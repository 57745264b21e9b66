"""Sums over the observed cells of a matrix or a stream."""

import numpy as np

from nbmf_zoo.data._errors import DataError
from nbmf_zoo.data._matrix import Matrix


def power_sum(X: Matrix, power: int) -> float:
    """Return the sum over the observed cells of each value raised to a positive `power`."""

    def of_block(block: Matrix) -> float:
        values = block._stored_values
        return np.nansum(values if power == 1 else values.astype(float) ** power, dtype=float)

    return float(X._summed(of_block))


def mean_power(X: Matrix, power: int) -> float:
    """Return the mean over the observed cells of each value raised to a positive `power`."""
    return power_sum(X, power) / max(X.n_observed, 1)


def require_observed(X: Matrix) -> None:
    if X.n_observed == 0:
        raise DataError("Every cell is missing. Pass a matrix with at least one observed cell.")
