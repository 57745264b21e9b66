"""A model's error on data that it has not seen, beside that of a guess with no components."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nbmf_zoo.calibration.overdispersion import overdispersion
from nbmf_zoo.data import DataError, Matrix, Stream, column_moments, folds, group_numbers
from nbmf_zoo.draws.state import FitState
from nbmf_zoo.draws.views import views_of
from nbmf_zoo.encoded.units import are_mixed
from nbmf_zoo.fitting.request import Request
from nbmf_zoo.fitting.run import solve
from nbmf_zoo.results.scoring import per_token

_FOLDS = 5
# The second fit takes an even sample of the rows if the data has more entries than this.
_MOST_ENTRIES = 2_000_000
_ROWS_AT_ONCE = 256


class HeldOut(NamedTuple):
    """The errors of a fit and of the baseline on the same hidden data. Lower is better.

    Attributes:
        own: The fit's error.
        baseline: The baseline's error.
        measure: The name of the error, as it would stand in a sentence.
        guess: What the baseline predicts by, likewise.
        hidden: What was hidden, likewise.
    """

    own: float
    baseline: float
    measure: str
    guess: str
    hidden: str


def held_out_errors(state: FitState) -> dict[str, HeldOut]:
    """Fit the model again, briefly, with a fifth of the data hidden, and score it on that fifth.

    The new fit starts afresh, since the first one has seen the hidden data. The result has an entry
    for each view, and a single matrix is the view with the empty name.

    Raises:
        DataError: If the fit does not hold its data, or there is too little to split.
    """
    model, by, X = state.model, state.model.holdout_unit, state.data
    if by == "counts" and not model.per_token and (model.traits.fractional or _has_gaps(X)):
        by = "cells"
    sample = ""
    if not isinstance(X, Mapping):
        X = _sampled(X, by, model.traits.independent_rows)
        sample = f" in {len(X):,} of the rows" * (len(X) < len(state.data))
    seed, groups = state.settings["seed"], model.traits.holdout_groups
    noise = overdispersion(state) if by == "counts" else None
    train, test = next(folds(X, _FOLDS, seed, by, groups, noise and noise.dispersion))
    again = solve(replace(Request.repeating(state).briefly(), X=train))
    if isinstance(X, Mapping):
        return {name: _of_cells(part, test[name], "") for name, part in views_of(again).items()}
    measured = _of_tokens if by == "counts" or model.per_token else _of_cells
    return {"": measured(again, test, sample)}


def _has_gaps(X: Matrix | Stream) -> bool:
    return X.n_observed < X.shape[0] * X.shape[1]


def _sampled(X: Matrix | Stream, by: str, may_sample: bool) -> Matrix:
    """Return the rows to fit. Hiding tokens keeps sparse data sparse, and hiding cells does not."""
    entries = X.n_observed
    if by == "counts" and X.is_sparse:
        entries = (X._entries or 0) if isinstance(X, Stream) else X.values.nnz
    return X[:: max(1, -(-entries // _MOST_ENTRIES)) if may_sample else 1]


def _of_cells(again: FitState, test: Matrix, sample: str) -> HeldOut:
    """Return root mean square errors. Columns in mixed units each count in their own deviations."""
    cells, moments = test._observed(), column_moments(again.data)
    if not len(cells.values):
        raise DataError("There is too little data to hide a part of it.")
    predicted = np.empty(len(cells.values))
    for top in range(0, len(test), _ROWS_AT_ONCE):
        inside = slice(*np.searchsorted(cells.rows, [top, top + _ROWS_AT_ONCE]))
        # Every block has the same height, so that one compiled program serves them all.
        rows = np.minimum(top + np.arange(min(len(test), _ROWS_AT_ONCE)), len(test) - 1)
        block = again.predict_at(rows, None)
        predicted[inside] = block[cells.rows[inside] - top, cells.columns[inside]]
    hidden = f"{len(cells.values):,} hidden cells{sample}"

    def errors(guess: np.ndarray) -> np.ndarray:
        """Return each cell's error. Any guess below a detection limit is right."""
        is_limit = False if test.censored is None else test.censored[cells.rows, cells.columns]
        return np.where(is_limit & (guess < cells.values), 0, guess - cells.values)

    if test.sd is not None:
        # The squares would be those of the few cells with the smallest deviations.
        sd, best = test.sd[cells.rows, cells.columns], _best_constants(again.data)[cells.columns]
        own, baseline = (float(np.mean(abs(errors(guess)) / sd)) for guess in (predicted, best))
        measure = "mean absolute error, in the cells' own deviations,"
        return HeldOut(own, baseline, measure, "each column's weighted median", hidden)
    overall, mixed = np.average(moments.means, weights=moments.counts), are_mixed(moments)
    if mixed:
        means = np.where(moments.counts > 0, moments.means, overall)
        units = np.where(moments.deviations > 0, moments.deviations, moments.deviations.max())
    else:
        # The mean of a few cells would be easy to beat, so it leans to the overall mean.
        means = (moments.counts * moments.means + overall) / (moments.counts + 1)
        units = np.ones(len(means))
    own, baseline = (
        float(np.sqrt(np.mean((errors(guess) / units[cells.columns]) ** 2)))
        for guess in (predicted, means[cells.columns])
    )
    measure = "root mean square error" + ", in each column's standard deviations," * mixed
    return HeldOut(own, baseline, measure, "each column's mean", hidden)


def _best_constants(X: Matrix) -> np.ndarray:
    """Return the guess for each column that has the least absolute error in the cells' `sd`."""
    values = np.asarray(X, float)
    weights = np.where(np.isnan(values), np.finfo(float).tiny, 1 / X._cell_facts()["sd"])
    return np.quantile(np.nan_to_num(values), 0.5, 0, method="inverted_cdf", weights=weights)


def _of_tokens(again: FitState, test: Matrix, sample: str) -> HeldOut:
    """Return perplexities. The baseline gives every row the same frequencies of the columns."""
    own = math.exp(-per_token(again, test))
    width, groups = test.shape[1], again.model.traits.holdout_groups
    seen, hidden = again.data._nonzero(), test._nonzero()
    totals = np.bincount(seen.columns, seen.values, width) + 0.5
    group = np.zeros(width, int) if groups is None else group_numbers(groups, width)
    chances = totals / np.bincount(group, totals)[group]
    baseline = np.exp(-np.average(np.log(chances[hidden.columns]), weights=hidden.values))
    words = f"{hidden.values.sum():,.0f} hidden counts{sample}"
    return HeldOut(own, float(baseline), "perplexity", "each column's overall frequency", words)
