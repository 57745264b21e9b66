"""What kind of values a matrix holds, and which model to begin with."""

import numpy as np
import pandas as pd

from nbmf_zoo.data import DataError, Matrix, as_times, following
from nbmf_zoo.models import BINARY, COUNTS, REAL, Support, catalogue

_LARGE, _FEW_ONES = 5_000_000, 0.05


def support(X: Matrix) -> Support:
    """Return the narrowest of the binary, count and real supports that holds every value of `X`."""
    known = X._stored_values[~np.isnan(X._stored_values)]
    return next((kind for kind in (BINARY, COUNTS) if not kind.excludes(known).any()), REAL)


def suited(X: Matrix) -> list[str]:
    """Return the names of the models that suit the values of `X`, its gaps and its row labels."""
    kinds = (support(X),) if support(X) is not COUNTS else (COUNTS, REAL)
    found = []
    for name, kind in catalogue().items():
        if kind.support in kinds and (kind.holdout_unit != "steps" or _has_times(X, numbers=True)):
            whole_rows_only = kind.per_token and X.n_observed < X.shape[0] * X.shape[1]
            found += [] if whole_rows_only else [name]
    return found


def pick(X: Matrix) -> tuple[str, str]:
    """Return the name of the model to try first on `X`, and the reason as a clause."""
    kind, cells = support(X), X.shape[0] * X.shape[1]
    few_observed = X.n_observed < 0.2 * cells
    if kind is BINARY:
        if few_observed:
            return "logistic-factor", "the values are 0 and 1, and most cells are missing"
        if cells > _LARGE and np.nansum(X._stored_values) < _FEW_ONES * cells:
            return "bernoulli-poisson", "the matrix is large, and holds few ones among zeros"
        return "beta-dir", "every value is 0 or 1"
    if kind is COUNTS and _has_times(X, numbers=False):
        return "temporal-nmf", "the values are counts, and the rows are evenly spaced dates"
    if kind is COUNTS and not few_observed:
        return "gamma-poisson", "the values are whole numbers from 0, as counts are"
    reason = (
        "most cells are missing, as with ratings" if few_observed else "the values are not counts"
    )
    return "gaussian-factor", reason


def _has_times(X: Matrix, numbers: bool) -> bool:
    """Return whether the row labels are evenly spaced times.

    Plain numbers count as times only if `numbers` is set, since they may be identifiers.
    """
    try:
        following(X.rows, 0)
    except DataError:
        return False
    return numbers or isinstance(as_times(X.rows), pd.DatetimeIndex)
