"""What kind of values a matrix holds, and which model to begin with."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import log_ndtr

from nbmf_zoo import data
from nbmf_zoo.calibration.overdispersion import MATTERS
from nbmf_zoo.call import fit
from nbmf_zoo.data import DataError, Matrix, Stream, holdout
from nbmf_zoo.inference import methods
from nbmf_zoo.models import BINARY, COUNTS, REAL, GaussianFactor, NegBinomialNMF, Support, catalogue
from nbmf_zoo.results import Fit

_LARGE, _FEW_ONES = 5_000_000, 0.05
# Whole numbers may be measurements in a table of these sizes, of which some rows are looked at.
_FEWEST_ROWS, _WIDEST_TABLE, _MOST_ROWS = 30, 300, 2000
# Counts do not have a variance below this share of their mean, and seldom have so few zeros.
_TOO_STEADY, _FEW_ZEROS = 0.75, 0.05
_TRIAL_RANK = 10
# This many counts would not all end in a zero by chance.
_FEWEST_ROUND = 10
# The zeros of sparser counts would take most of a negative binomial fit's time.
_LEAST_DENSITY, _MOST_CELLS = 0.1, 200_000
TEMPORAL, _DISPERSED = "temporal-nmf", "neg-binomial-nmf"
# For each argument of `fit` that only some models take, the model for each kind of values.
_BY_SUPPORT = {
    "known": {"binary": "beta-dir", "count": "gamma-poisson"},
    "seeds": {"binary": "bernoulli-poisson", "count": "gamma-poisson"},
    "prevalence": {"binary": "bernoulli-poisson", "count": "gamma-poisson"},
    "exposure": {"count": "gamma-poisson"},
    "covariates": {"binary": "logistic-factor", "count": "neg-binomial-factor"},
    "by_file": {"binary": "logistic-factor", "count": "gamma-poisson"},
}


def support(X: Matrix | Stream) -> Support:
    """Return the narrowest of the binary, count and real supports that holds every value of `X`."""
    narrow = (kind for kind in (BINARY, COUNTS) if not _count(X, kind.excludes))
    return next(narrow, REAL)


def suited(X: Matrix) -> list[str]:
    """Return the names of the models that suit the values of `X`, its gaps and its row labels."""
    kinds = (support(X),) if support(X) is not COUNTS else (COUNTS, REAL)
    found = []
    for name, kind in catalogue().items():
        if kind.support in kinds and (kind.holdout_unit != "steps" or _has_steps(X)):
            whole_rows_only = kind.per_token and X.n_observed < X.shape[0] * X.shape[1]
            found += [] if whole_rows_only else [name]
    return found


def pick(
    X: Matrix | Stream, trying: bool = False, wanting: str = "", method: str | None = None
) -> tuple[str, str]:
    """Return the name of the model to try first on `X`, and the reason as a clause.

    The choice does not depend on the order of the rows or columns, nor on how they are stored.

    Args:
        X: The data.
        trying: Whether short fits may settle what kind of noise whole numbers have.
        wanting: The argument of `fit` that the model must take, if any, such as `"covariates"`.
        method: The method that the user has named, if any.
    """
    kind, cells = support(X), X.shape[0] * X.shape[1]
    if kind is COUNTS and _is_whole_by_unit(X):
        kind = REAL
    few_observed = X.n_observed < 0.2 * cells
    takes = f"it suits these values, and takes --{wanting.replace('_', '-')}"
    if X._facts().keys() & {"sd", "censored"} and wanting != "known":
        return "gaussian-factor", "the cells have deviations or limits, as measurements do"
    if np.ndim(X.exposure):
        kind = COUNTS
    if wanting == "exposure" and _time_order(X.rows) is not None:
        return TEMPORAL, "the values are counts, and the rows are evenly spaced dates"
    if wanting in ("known", "seeds", "prevalence", "exposure"):
        if kind is COUNTS and trying and (why := _against_poisson(X, method)):
            return _DISPERSED, why
        mixture = "semi-nmf" if _count(X, lambda values: values < 0) else "gaussian-nmf"
        return _BY_SUPPORT[wanting].get(kind.name, mixture), takes
    is_series = kind is COUNTS and _time_order(X.rows) is not None
    may_be_measured = kind is COUNTS and not (few_observed or is_series or np.ndim(X.exposure))
    if may_be_measured and (why := _against_counts(X, trying)):
        return "gaussian-factor", why
    if wanting and not (kind is COUNTS and few_observed):
        return _BY_SUPPORT[wanting].get(kind.name, "gaussian-factor"), takes
    if kind is BINARY:
        if few_observed:
            return "logistic-factor", "the values are 0 and 1, and most cells are missing"
        if cells > _LARGE and _count(X, np.sign) < _FEW_ONES * cells:
            return "bernoulli-poisson", "the matrix is large, and holds few ones among zeros"
        return "beta-dir", "every value is 0 or 1"
    if is_series and method in (None, *methods(catalogue()[TEMPORAL])):
        return TEMPORAL, "the values are counts, and the rows are evenly spaced dates"
    if few_observed:
        return "gaussian-factor", "most cells are missing, as with ratings"
    if kind is COUNTS and trying and (why := _against_poisson(X, method)):
        return _DISPERSED, why
    if kind is COUNTS:
        return "gamma-poisson", "the values are whole numbers from 0, as counts are"
    return "gaussian-factor", "the values are not counts"


def in_time_order(X: Matrix) -> Matrix:
    """Return a series with its rows in the order of their dates, and with its origin."""
    order = _time_order(X.rows)
    if order is None or (np.diff(order) > 0).all():
        return X
    origin = data.origin_of(X)
    origin["notes"] = f"{origin['notes']} The rows were put in the order of their dates.".strip()
    origin["code"] += f"\nX = X[{'::-1' if (np.diff(order) < 0).all() else order.tolist()}]"
    return data.with_origin(X[order], **origin)


def _count(X: Matrix | Stream, test: Callable[[np.ndarray], np.ndarray]) -> int:
    """Return how many of the cells that are neither zero nor missing pass a test."""

    def of_block(block: Matrix) -> int:
        values = block._stored_values
        return int(np.count_nonzero(test(values[np.abs(values) > 0])))

    return X._summed(of_block)


def _is_whole_by_unit(X: Matrix | Stream) -> bool:
    """Return whether the values are whole numbers only because their unit is small.

    The sign is that none has a last digit other than zero. A value so large that its floating-point
    type cannot hold a last digit counts as having none.
    """

    def has_units(values: np.ndarray) -> np.ndarray:
        return (values % 10 != 0) & (np.spacing(values) < 1)

    return not _count(X, has_units) and _count(X, np.sign) >= _FEWEST_ROUND


def _against_counts(X: Matrix | Stream, trying: bool) -> str:
    """Return why whole numbers are better taken as measurements than as counts, or else nothing.

    Mixed Poisson counts vary at least as much as their mean, and answers on a scale do not. Where
    they vary more, but the table is narrow and has hardly a zero, held-out cells decide.
    """
    if len(X) < _FEWEST_ROWS or X.shape[1] > _WIDEST_TABLE:
        return ""
    moments = data.column_moments(X)
    counts, means, squares = moments.counts, moments.means, moments.squares
    if not (used := (counts > 1) & (means > 0)).any():
        return ""
    if np.median(squares[used] / (counts[used] - 1) / means[used]) < _TOO_STEADY:
        return "the values vary less than counts do, as answers on a scale do"
    if not trying or _count(X, np.sign) < (1 - _FEW_ZEROS) * X.n_observed:
        return ""
    train, test = holdout(_trial_cells(X), 0.2)
    as_counts, as_measurements = (_trial(kind, train) for kind in (NegBinomialNMF, GaussianFactor))
    gain = _rounded_score(as_measurements, test) - as_counts.log_predictive(test)
    better = f"it predicts held-out cells better than a model of counts, by {gain:.2f} nats each"
    return better if gain > 0 else ""


def _against_poisson(X: Matrix | Stream, method: str | None) -> str:
    """Return why counts call for negative binomial noise, or else nothing."""
    cells, nonzeros = X.shape[0] * X.shape[1], _count(X, np.sign)
    if method not in (None, *methods(NegBinomialNMF)) or nonzeros < _LEAST_DENSITY * cells:
        return ""
    if min(X.shape) < _TRIAL_RANK:
        return ""
    found = _trial(NegBinomialNMF, values := _trial_cells(X))
    factor = 1 + np.mean(found.predict().values[values > 0]) / float(found.means["dispersion"])
    return f"the counts vary {factor:.1f} times as much as Poisson ones" * bool(factor >= MATTERS)


def _trial_cells(X: Matrix | Stream) -> np.ndarray:
    """Return some rows, with every line ordered by content, and not as in the file."""
    moments = data.column_moments(X)
    columns = np.lexsort((moments.squares, moments.means))
    weights = np.random.default_rng(0).normal(size=len(columns))[np.argsort(columns)]
    keys = [
        np.nan_to_num(np.asarray(block[top : top + _FEWEST_ROWS]), nan=-1) @ weights
        for block in X._blocks()
        for top in range(0, len(block), _FEWEST_ROWS)
    ]
    most = np.clip(_MOST_CELLS // X.shape[1], 2 * _FEWEST_ROWS, _MOST_ROWS)
    return np.asarray(X[np.argsort(np.concatenate(keys))[:: len(X) // most + 1], columns])


def _trial(kind: Any, X: object) -> Fit:
    with warnings.catch_warnings(action="ignore"):
        model = kind(min(np.shape(X)[1], _TRIAL_RANK))  # type: ignore[call-overload]
        return fit(model, X, "vb", effort="quick", progress=False)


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


def _has_steps(X: Matrix) -> bool:
    """Return whether a model of time would take the rows, which it does unless they are uneven."""
    with suppress(DataError):
        data.following(X.rows, 0)
        return True
    return _time_order(X.rows) is not None


def _time_order(labels: pd.Index) -> np.ndarray | None:
    """Return the order in which the labels are evenly spaced dates, or `None` if there is none.

    Plain numbers are no dates, since they may be identifiers.
    """

    def orders() -> Iterator[np.ndarray]:
        yield from (places := np.arange(len(labels)), places[::-1])
        yield np.argsort(texts := labels.astype(str))
        for day_first in (False, True) if pd.notna(_as_dates(texts[:1], False)).all() else ():
            yield np.argsort(_as_dates(texts, day_first).asi8)

    for order in orders():
        with suppress(DataError):
            if isinstance(data.as_times(labels[order]), pd.DatetimeIndex):
                data.following(labels[order], 0)
                return order
    return None


def _as_dates(texts: pd.Index, day_first: bool) -> pd.DatetimeIndex:
    return pd.to_datetime(texts, errors="coerce", dayfirst=day_first, utc=True, format="mixed")
