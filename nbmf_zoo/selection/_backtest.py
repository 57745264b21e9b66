"""Judging a model of time on the past: `backtest` for its forecasts, and `compare_chains`."""

from collections.abc import Iterable
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from nbmf_zoo.calibration.origins import FEWEST_STEPS, ahead, seen_steps
from nbmf_zoo.core.fields import require_number
from nbmf_zoo.data import DataError, Matrix, as_matrix, holdout
from nbmf_zoo.draws.state import central
from nbmf_zoo.encoded.periods import named_periods
from nbmf_zoo.fitting.request import Request
from nbmf_zoo.fitting.run import solve
from nbmf_zoo.models import CHAINS, Model, require_model
from nbmf_zoo.results.scoring import log_predictive


def backtest(
    model: Model,
    X: object,
    steps: int = 12,
    *,
    origins: int = 5,
    level: float = 0.9,
    **settings: Any,
) -> pd.DataFrame:
    """Fit the model up to each of several past origins, and compare its forecasts with what came.

    The table has a row for each `horizon`. `error` is the mean absolute error of a cell, and
    `coverage` the share of cells inside their intervals. `last_value` is the error of repeating the
    last step. `seasonal_naive` is that of repeating the last cycle, for the best period of the
    model or the labels, and is NaN if there is none. `attrs["origins"]` has the label of each fit's
    last step.

    Args:
        model: A `TemporalNMF`. What it leaves to the data is decided anew at each origin.
        X: The series, with a row for each step.
        steps: How far each forecast looks.
        origins: How many fits to make. They end `steps` apart, or closer so that each has at least
            half of the series.
        level: The probability of the intervals.
        **settings: Arguments of `fit`, such as `method` and `seed`.

    Examples:
        >>> import nbmf_zoo as nz
        >>> import numpy as np
        >>> X = np.random.default_rng(0).poisson(np.outer([20, 80, 50, 30] * 10, [1, 2, 3]))
        >>> table = nz.backtest(nz.models.TemporalNMF(1), X, steps=2)
        >>> bool((table["error"] < table["last_value"]).all())
        True
    """
    _of_time(model)
    for name, number in {"steps": steps, "origins": origins}.items():
        require_number(name, number, Integral, 1)
    model.check(X := as_matrix(X))
    return from_origins(Request.of(model, X, **settings), steps, origins, central(level))


def from_origins(request: Request, steps: int, origins: int, tails: list[float]) -> pd.DataFrame:
    """Return the table of `backtest`, for a request that has been checked."""
    X: Matrix = request.X
    values, exposure = np.asarray(X, float), X._cell_facts().get("exposure", np.ones((len(X), 1)))
    seen = seen_steps(X)
    if len(ends := seen[FEWEST_STEPS - 1 :][seen[FEWEST_STEPS - 1 :] + steps <= seen[-1]]) == 0:
        raise DataError(
            f"A backtest needs {FEWEST_STEPS} observed steps, and {steps} more after them."
        )
    earliest = max(ends[-1] - (origins - 1) * steps, min(seen[-1] // 2, ends[-1]))
    ends = np.unique(ends[np.searchsorted(ends, np.linspace(ends[-1], earliest, origins))])
    periods = *request.model.for_data(X).calendar.periods, *named_periods(X.rows)
    lags, horizons = sorted({1, *(round(p) for p in periods if p <= ends[0])}), np.arange(steps) + 1
    found = []
    for end in ends:
        # Hiding the later steps keeps the data's shape, so that all the fits share their programs.
        past = np.where(np.arange(len(X))[:, None] <= end, values, np.nan)
        state = solve(replace(request, X=replace(X, values=past, absent="zero")))
        mean, lower, upper = ahead(state, end + horizons, tails)
        naive = [_repeated(past / exposure, lag)[end + horizons] for lag in lags]
        truth = values[end + horizons]
        errors = abs(np.array([mean, *(naive * exposure[end + horizons])]) - truth)
        covered = (lower <= truth) & (truth <= upper)
        found.append(
            np.ma.array([covered, *errors], mask=[np.isnan(errors).any(0)] * (len(lags) + 2))
        )
    coverage, error, last, *cycles = np.ma.stack(found).mean(axis=(0, 3)).filled(np.nan)
    seasonal = min(cycles, key=np.nansum, default=np.nan)
    columns = {"error": error, "last_value": last, "seasonal_naive": seasonal, "coverage": coverage}
    table = pd.DataFrame(columns, pd.Index(horizons, name="horizon"))
    table.attrs["origins"] = X.rows[ends].tolist()
    return table


def _repeated(values: np.ndarray, lag: int) -> np.ndarray:
    """Return the values with each missing one taken from its latest whole `lag` before."""
    frame = pd.DataFrame(values)
    return frame.groupby(frame.index % lag).ffill().fillna(frame.ffill()).to_numpy()


def compare_chains(
    model: Model,
    X: object,
    chains: Iterable[object] = tuple(CHAINS),
    *,
    method: str = "gibbs",
    seed: int = 0,
    **settings: Any,
) -> pd.DataFrame:
    """Rank some chains by how well their posteriors predict a fifth of the steps, hidden from all.

    The table has a row for each `chain`, the best first. `log_predictive` is the mean log
    predictive density of a hidden cell. `difference` is that less the best chain's, and `error` is
    its standard error over the steps. `converged` is the fit's.

    Args:
        model: A `TemporalNMF`, which takes each of the chains in turn.
        X: The series, with a row for each step.
        chains: Chains or their names, by default all six.
        method: The method of every fit.
        seed: The seed of the split and of the fits.
        **settings: Further arguments of `fit`.

    Examples:
        >>> import nbmf_zoo as nz
        >>> import numpy as np
        >>> X = np.random.default_rng(0).poisson(np.outer(np.arange(10, 50), [1, 2, 3]))
        >>> model = nz.models.TemporalNMF(1, trend=None)
        >>> nz.compare_chains(model, X, ["independent", "rate"]).index.tolist()
        ['rate', 'independent']
    """
    timed: Any = _of_time(model)
    listed = [chains] if isinstance(chains, str) else chains
    models = {c if isinstance(c, str) else repr(c): replace(timed, chain=c) for c in listed}
    if len(models) < 2:
        raise ValueError("Name at least two chains to compare.")
    train, test = holdout(as_matrix(X), 0.2, seed=seed, by="steps")
    if len(hidden := np.unique(test._observed().rows)) < 2:
        raise DataError("The series is too short for two of its steps to be hidden.")
    scores, converged = {}, {}
    for name, own in models.items():
        state = solve(Request.of(own, train, method=method, seed=seed, **settings))
        scores[name] = [log_predictive(state, test[[step]]) for step in hidden]
        converged[name] = state.judgement[0]
    by_step = pd.DataFrame(scores).rename_axis(columns="chain")
    gaps = by_step.sub(by_step[by_step.mean().idxmax()], axis=0)
    table = pd.DataFrame({"log_predictive": by_step.mean(), "difference": gaps.mean()})
    table = table.assign(error=gaps.sem(), converged=pd.Series(converged))
    return table.sort_values("difference", ascending=False)


def _of_time(model: Model) -> Model:
    """Return a model of time steps, or else raise a `ValueError`."""
    if require_model(model).holdout_unit != "steps":
        raise ValueError(f"{model.traits.title} knows nothing of time. Use TemporalNMF.")
    return model
