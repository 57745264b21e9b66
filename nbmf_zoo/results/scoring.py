"""Predictive scores of held-out data."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from nbmf_zoo.core.sites import Sites
from nbmf_zoo.data import (
    DataError,
    Matrix,
    Views,
    as_matrix,
    in_view,
    match,
    mean_power,
    named_matrices,
    require_observed,
)
from nbmf_zoo.draws.state import FitState
from nbmf_zoo.draws.views import views_of
from nbmf_zoo.encoded.buckets import padded_length
from nbmf_zoo.encoded.places import Points
from nbmf_zoo.models import COUNTS, Model

_CELLS_AT_ONCE = 2**22
_SHORT_LIST = 2**14


def log_predictive(state: FitState, test: object) -> float:
    """Return the mean log predictive density of `test`: by token for a multinomial, or by cell.

    For several views, `test` has a matrix for each of some, and every cell has the same weight.
    """
    if not isinstance(state.data, Views):
        return (per_token if state.model.per_token else _per_cell)(state, as_matrix(test))
    total, parts = 0.0, named_matrices(test, state.data, every=False)
    if not (cells := sum(X.n_observed for X in parts.values())):
        raise DataError("Every cell of the test data is missing.")
    for name, X in parts.items():
        with in_view(name):
            total += X.n_observed and X.n_observed * log_predictive(views_of(state)[name], X)
    return total / cells


def _per_cell(state: FitState, test: Matrix) -> float:
    """Return the mean log predictive density of the cells of `test` that are not missing."""
    posterior, model, fitted = state.posterior, state.model, state.data
    rows, columns = _places(model, fitted, test)
    if (
        not (np.ndim(fitted.exposure) or np.ndim(test.exposure))
        and fitted.exposure != test.exposure == 1
    ):
        _require_whole_counts(fitted[rows, columns], test)
    posterior = replace(posterior, constants=_constants_for(state, test, rows, columns))
    # Zeros are scored too, so sparse data is made dense a block of rows at a time.
    height = len(test) if test.absent == "missing" else max(1, _CELLS_AT_ONCE // test.shape[1])
    total = 0.0
    for top in range(0, len(test), height):
        cells = test[top : top + height]._observed()
        if size := len(cells.values):
            at = Points(_padded(rows[top + cells.rows]), _padded(columns[cells.columns]))
            total += posterior.log_predictive(model, at, _padded(cells.values))[:size].sum()
    return float(total / test.n_observed)


def _constants_for(state: FitState, test: Matrix, rows: np.ndarray, columns: np.ndarray) -> Sites:
    """Return the fit's constants, with the facts of `test` at these `rows` and `columns`.

    Test data without an exposure or `sd` takes the fit's. Its `sd` goes unused by a fit that had
    none, which has a noise of its own.
    """
    found: dict[str, Any] = {n: v for n, v in state.posterior.constants.items() if n != "censored"}
    for name, own in test._cell_facts().items():
        if name not in state.model.cell_facts or (name == "exposure" and name not in found):
            raise DataError(f"The fit cannot use the {name} of the test data, so leave that out.")
        if name in found or name == "censored":
            is_by_row = (
                own.shape[1] == np.shape(found.get(name, own))[1] == 1 and name == "exposure"
            )
            width, across = (1, [0]) if is_by_row else (state.data.shape[1], columns)
            whole = np.array(np.broadcast_to(found.get(name, False), (len(state.data), width)))
            whole[np.ix_(rows, across)], found[name] = own, whole
    if not np.ndim(test.exposure):
        # Thinned counts are Poisson too, at rates in proportion to the shares that were kept.
        found["exposure"] = test.exposure * (
            found["exposure"] if "exposure" in found else 1 / state.data.exposure
        )
    return found


def per_token(state: FitState, test: Matrix) -> float:
    """Return the mean, over the tokens of `test`, of the log probability of the token's column.

    That is the probability that a further token of the same row, or group, falls in that column.
    """
    model, fitted = state.model, state.data
    require_counts(model)
    rows, columns = _places(model, fitted, test)
    if not model.per_token and test.n_observed < len(test) * fitted.shape[1]:
        raise DataError(
            "Perplexity compares all the columns of a row, but some are missing from the test "
            "data. Split with holdout(X, by='counts'), or score cells with log_predictive."
        )
    cells = test._nonzero()
    if not len(cells.values):
        raise DataError("The test data has no tokens: every count is zero or missing.")
    at = Points(_padded(rows[cells.rows]), _padded(columns[cells.columns]))
    posterior = state.posterior
    if np.ndim(test.exposure) > 1:
        posterior = replace(posterior, constants=_constants_for(state, test, rows, columns))
    if state.from_means:
        found = posterior.evaluated(_token_rates, state.means, model, at)
    else:
        found = posterior.average(_token_rates, model, at)
    rates, totals = found[:, : len(cells.values)]
    tiny = np.finfo(np.float32).tiny
    logs = np.log(np.maximum(rates / np.maximum(totals, tiny), tiny))
    return float(np.average(logs, weights=cells.values))


def require_counts(model: Model) -> None:
    """Raise a `ValueError` unless the model is one of counts."""
    if model.support is not COUNTS:
        raise ValueError(
            f"This needs a model of counts, and {model.traits.title} is one of "
            f"{model.support.name} data."
        )


def _places(model: Model, fitted: Matrix, test: Matrix) -> tuple[np.ndarray, np.ndarray]:
    """Check `test`, and return the positions of its rows and of its columns in `fitted`."""
    require_observed(test)
    model.check_values(test)
    return (
        match(fitted.rows, test, "row", subset=True),
        match(fitted.columns, test, "column", subset=True),
    )


def _require_whole_counts(fitted: Matrix, test: Matrix) -> None:
    """Raise a `DataError` if `test` is so small that it must be the counts that `fitted` lacks.

    A held-out part that was converted to another container no longer records its share.
    """
    whole = fitted.n_observed and mean_power(fitted, 1) / fitted.exposure
    if mean_power(test, 1) < whole * (1 - fitted.exposure / 2):
        raise DataError(
            f"The fit is of {fitted.exposure:.0%} of some counts. The test data is too small to be "
            "whole counts, and does not say what share it is. Pass it as holdout returned it."
        )


def _padded(values: np.ndarray) -> Any:
    """Return a list with its last value repeated, so that folds of one split share a program."""
    length = padded_length(len(values), 2 if len(values) < _SHORT_LIST else 32)
    return np.pad(values, (0, length - len(values)), "edge")


def _token_rates(sites: Sites, model: Model, at: Points) -> Array:
    return jnp.stack(model.token_rates(sites, at))
