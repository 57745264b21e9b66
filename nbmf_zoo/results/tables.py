"""The tables that a study publishes: estimates, telling rows, and correlations."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from nbmf_zoo.calibration import intervals
from nbmf_zoo.calibration.halves import halves_of
from nbmf_zoo.data import require_memory, select
from nbmf_zoo.draws.proportions import as_proportions, has_proportions
from nbmf_zoo.draws.state import FitState

_MOST_DRAWS = 400


def mean_of(state: FitState, site: str) -> xr.DataArray:
    """Return the labelled means of the `"effects"` or the `"prevalence"`, as they are reported."""
    intervals.require_site(state, site)
    if site == "effects":
        return state.effects()
    values = np.array(intervals.reported(state, site, state.means), float)
    return state.labelled(values, state.posterior.dims[site], site).rename(prevalence_term="term")


def estimates(state: FitState, site: str, level: float | None = None) -> pd.DataFrame:
    """Return the table of `Fit.summary` for the `"effects"` or the `"prevalence"`."""
    means, tails = mean_of(state, site), state.tails(level)
    table = {"mean": means.to_numpy()}
    if tails:
        calibrated = intervals.can_calibrate(state)
        found = intervals.of_site(state, site, level or 0.9, calibrated, {}).to_numpy()
        table.update(lower=found[0], upper=found[1])
    labels, name = state.data.columns.to_flat_index(), "column"
    if site == "prevalence":
        table = {
            n: values[:, state.active] for n, values in (table | _changes(state, tails)).items()
        }
        labels, name = state.components[state.active], "component"
    lines = pd.MultiIndex.from_product([means.indexes["term"], labels], names=["term", name])
    return pd.DataFrame({name: values.ravel() for name, values in table.items()}, lines)


def _changes(state: FitState, tails: list[float] | None) -> dict[str, np.ndarray]:
    """Return the slopes of the rows' proportions on the terms of the prevalence, with any bounds.

    Each draw of the scores is regressed under fresh random weights on the rows, which is Rubin's
    Bayesian bootstrap. So the bounds allow for the rows being a sample.
    """
    terms = state.model.prevalence.of_rows
    terms, every = np.c_[np.ones(len(terms)), terms], slice(None)

    def slopes(sites: dict[str, np.ndarray], rows: Any = every, weights: Any = 1.0) -> np.ndarray:
        roots = np.sqrt(weights)
        return np.linalg.lstsq(roots * terms[rows], roots * as_proportions(state, sites))[0][1:]

    if not tails:
        return {"change": slopes(state.means)}
    rng, best = np.random.default_rng(0), state.posterior.of_chains(state.best_chains)
    flat, factors, halved = best.flat, state.model.traits.factor_sites, None
    drawn = [
        slopes({n: flat[n][draw] for n in factors}, every, rng.exponential(size=(len(terms), 1)))
        for draw in range(0, best.size, -(-best.size // _MOST_DRAWS))
    ]
    if halves := halves_of(state):
        places = np.ndindex(sides := halves["rows"].shape[:2])
        each = [slopes({n: halves[n][at] for n in factors}, halves["rows"][at]) for at in places]
        halved = np.reshape(each, (*sides, *each[0].shape))
    lower, upper = intervals.of_draws(np.array(drawn), halved, tails, (-np.inf, np.inf))
    return {"change": np.mean(drawn, axis=0), "change_lower": lower, "change_upper": upper}


def showing(state: FitState) -> tuple[str, np.ndarray]:
    """Return the measure by which a row shows a component, and its values as rows × components."""
    if has_proportions(state) and len(state.active) > 1:
        return "proportion", as_proportions(state, state.means)
    return "score", np.asarray(state.means["scores"], float)


def leading(values: np.ndarray, count: int) -> np.ndarray:
    """Return the positions of the `count` rows whose values from `showing` are largest in size."""
    return np.argsort(-np.abs(values), axis=0, kind="stable")[:count]


def top_rows(state: FitState, count: int) -> pd.DataFrame:
    """Return the table of `Fit.top_rows`."""
    name, values = showing(state)
    values = values[:, state.active]
    places = leading(values, count)
    table = {
        "row": state.data.rows.to_flat_index()[places.T.ravel()].to_numpy(),
        name: np.take_along_axis(values, places, axis=0).T.ravel(),
    }
    return pd.DataFrame(table, state.components[state.active].repeat(len(places)))


def correlations(state: FitState, wanted: object, level: float | None) -> xr.DataArray:
    """Return the result of `Fit.correlations` for a user's selection of columns."""
    if state.model.symmetry != "rotation" or "loadings" not in state.means:
        raise ValueError(
            f"Correlations are for one matrix under Gaussian factors, not for "
            f"{state.model.traits.title}. Use GaussianFactor, LogisticFactor or NegBinomialFactor."
        )
    columns = select(state.data, wanted, "column")
    tails, best = state.tails(level), state.posterior.of_chains(state.best_chains)
    step = -(-best.size // _MOST_DRAWS)
    draws = {name: values[::step] for name, values in best.flat.items()}
    size = 24.0 * len(draws["scores"]) * len(columns) ** 2
    require_memory(size, f"The correlations of {len(columns):,} columns", "Name some columns.")

    def of(scores: np.ndarray, loadings: np.ndarray, noise: np.ndarray) -> np.ndarray:
        centred, own = scores - scores.mean(axis=-2, keepdims=True), loadings[..., columns]
        shared = own.mT @ (centred.mT @ centred / scores.shape[-2]) @ own
        variances = np.diagonal(shared, 0, -2, -1) + noise + np.finfo(np.float32).tiny
        scales = variances[..., None].astype(float) ** -0.5
        return np.where(columns[:, None] == columns, 1, np.clip(shared * scales * scales.mT, -1, 1))

    noise = state.model.noise_variances(draws)[:, columns]
    if (sd := state.posterior.constants.get("sd")) is not None:
        units = state.model.units.deviations if state.model.units else 1
        noise = noise * np.mean(np.square(sd / units), axis=0)[columns]
    drawn, labels = of(draws["scores"], draws["loadings"], noise), state.data.columns[columns]
    axes = {dim: np.asarray(labels) for dim in ("column", "other")}
    found = xr.DataArray(drawn.mean(axis=0), axes, tuple(axes), "correlation")
    if not tails:
        return found
    if halves := halves_of(state):
        # The halves keep no noise of their own, and so take that of the whole.
        halved = of(halves["scores"], halves["loadings"], noise.mean(axis=0))
    lower, upper = intervals.of_draws(drawn, halved if halves else None, tails, (-1, 1))
    return found.assign_coords(lower=(found.dims, lower), upper=(found.dims, upper))
