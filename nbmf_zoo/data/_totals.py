"""Sums over the observed cells of a matrix or a stream."""

from typing import Literal

import numpy as np

from nbmf_zoo.data._errors import DataError
from nbmf_zoo.data._matrix import Matrix
from nbmf_zoo.data._moments import ColumnMoments
from nbmf_zoo.data._stream import Stream


def column_moments(X: Matrix | Stream) -> ColumnMoments:
    """Return the moments of each column. A stream keeps its own, so that it is read only once."""
    return X._moments if isinstance(X, Stream) else ColumnMoments.of_block(X)


def power_sum(X: Matrix | Stream, power: Literal[1, 2]) -> float:
    """Return the sum over the observed cells of the values, or of their squares."""
    if isinstance(X, Stream):
        return float(X._moments.powers[power - 1].sum())
    values = X._stored_values
    return float(np.nansum(values if power == 1 else values.astype(float) ** 2, dtype=float))


def mean_power(X: Matrix, power: Literal[1, 2]) -> float:
    """Return the mean over the observed cells of the values, or of their squares."""
    return power_sum(X, power) / max(X.n_observed, 1)


def require_observed(X: Matrix) -> None:
    if X.n_observed == 0:
        raise DataError("Every cell is missing. Pass a matrix with at least one observed cell.")


def mean_fact(X: Matrix | Stream, name: str) -> np.ndarray | None:
    """Return the geometric mean of `exposure` or `sd` over the rows, or `None` if `X` has none.

    It has a number for each column, or a single one for an exposure by row.
    """

    def logs(block: Matrix) -> np.ndarray:
        return np.log(block._cell_facts()[name]).sum(axis=0)

    has_it = name in getattr(X, "own", X)._facts()
    return np.exp(X._summed(logs) / len(X)) if has_it else None
