"""What kind of values a matrix holds, and which model to begin with."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import log_ndtr

from nbmf_zoo.data import DataError, Matrix, as_times, column_moments, following, holdout
from nbmf_zoo.fitting.call import fit
from nbmf_zoo.models import BINARY, COUNTS, REAL, GammaPoisson, GaussianFactor, Support, catalogue
from nbmf_zoo.results import Fit

_LARGE, _FEW_ONES = 5_000_000, 0.05
# Whole numbers may be measurements in a table of these sizes, of which some rows are looked at.
_FEWEST_ROWS, _WIDEST_TABLE, _MOST_ROWS = 30, 300, 2000
# Counts do not have a variance below this share of their mean, and seldom have so few zeros.
_TOO_STEADY, _FEW_ZEROS = 0.75, 0.05
_TRIAL_RANK = 10
# For each argument of `fit` that only some models take, the model for each kind of values.
_BY_SUPPORT = {
    "known": {"binary": "beta-dir", "count": "gamma-poisson"},
    "seeds": {"binary": "bernoulli-poisson", "count": "gamma-poisson"},
    "covariates": {"binary": "logistic-factor", "count": "neg-binomial-factor"},
}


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


def pick(X: Matrix, trying: bool = False, wanting: str = "") -> tuple[str, str]:
    """Return the name of the model to try first on `X`, and the reason as a clause.

    Args:
        X: The data.
        trying: Whether short fits may settle a doubt between counts and measurements.
        wanting: The argument of `fit` that the model must take, if any, such as `"covariates"`.
    """
    kind, cells = support(X), X.shape[0] * X.shape[1]
    few_observed, takes = (
        X.n_observed < 0.2 * cells,
        f"it suits these values, and takes --{wanting}",
    )
    if wanting in ("known", "seeds"):
        mixture = "semi-nmf" if np.nanmin(X._stored_values) < 0 else "gaussian-nmf"
        return _BY_SUPPORT[wanting].get(kind.name, mixture), takes
    if kind is COUNTS and not few_observed and (reason := _against_counts(X, trying)):
        return "gaussian-factor", reason
    if wanting and not (kind is COUNTS and few_observed):
        return _BY_SUPPORT[wanting].get(kind.name, "gaussian-factor"), takes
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


def _against_counts(X: Matrix, trying: bool) -> str:
    """Return why whole numbers are better taken as measurements than as counts, or else nothing.

    Mixed Poisson counts vary at least as much as their mean, and answers on a scale do not. Where
    they vary more, but the table is narrow and has hardly a zero, held-out cells decide.
    """
    if len(X) < _FEWEST_ROWS or X.shape[1] > _WIDEST_TABLE or _has_times(X, numbers=False):
        return ""
    sample = X[:: len(X) // _MOST_ROWS + 1]
    moments = column_moments(sample)
    counts, means, squares = moments.counts, moments.means, moments.squares
    if not (used := (counts > 1) & (means > 0)).any():
        return ""
    if np.median(squares[used] / (counts[used] - 1) / means[used]) < _TOO_STEADY:
        return "the values vary less than counts do, as answers on a scale do"
    if not trying or len(sample._nonzero().values) < (1 - _FEW_ZEROS) * sample.n_observed:
        return ""
    train, test = holdout(sample, 0.2)
    with warnings.catch_warnings(action="ignore"):
        as_counts, as_measurements = (
            fit(kind(min(X.shape[1], _TRIAL_RANK)), train, "vb", effort="quick", progress=False)
            for kind in (GammaPoisson, GaussianFactor)
        )
    gain = _rounded_score(as_measurements, test) - as_counts.log_predictive(test)
    better = f"it predicts held-out cells better than a model of counts, by {gain:.2f} nats each"
    return better if gain > 0 else ""


def _rounded_score(found: Fit, test: Matrix) -> float:
    """Return the mean log probability of whole numbers, as rounded cells of a Gaussian fit.

    Unlike a density, this can be compared with the probabilities of a model of counts.
    """
    model: Any = found.model
    cells, unit = test._observed(), 1 if model.units is None else model.units.deviations
    spread = unit / np.sqrt(found.means["noise_precision"].to_numpy()) * np.ones(test.shape[1])
    distance = np.abs(cells.values - found.predict().to_numpy()[cells.rows, cells.columns])
    near, far = (log_ndtr((half - distance) / spread[cells.columns]) for half in (0.5, -0.5))
    return float(np.mean(near + np.log(-np.expm1(far - near))))


def _has_times(X: Matrix, numbers: bool) -> bool:
    """Return whether the row labels are evenly spaced times.

    Plain numbers count as times only if `numbers` is set, since they may be identifiers.
    """
    try:
        following(X.rows, 0)
    except DataError:
        return False
    return numbers or isinstance(as_times(X.rows), pd.DatetimeIndex)
