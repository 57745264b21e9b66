"""The tables that a study publishes: effects, the rows that show a component, and correlations."""

import numpy as np
import pandas as pd
import xarray as xr

from nbmf_zoo.calibration import intervals
from nbmf_zoo.calibration.halves import halves_of
from nbmf_zoo.data import require_memory, select
from nbmf_zoo.draws.proportions import as_proportions, has_proportions
from nbmf_zoo.draws.state import FitState

_MOST_DRAWS = 400


def effects(state: FitState, level: float | None = None) -> pd.DataFrame:
    """Return the table of `Fit.summary("effects")`, with a line for each term and column."""
    if "effects" not in state.means:
        raise ValueError("This fit has no effects, since it was given no covariates.")
    table = {"mean": state.effects()}
    if state.tails(level):
        calibrated = intervals.can_calibrate(state)
        found = intervals.of_site(state, "effects", level or 0.9, calibrated, {})
        table.update(lower=found[0], upper=found[1])
    terms, columns = table["mean"].indexes["term"], state.data.columns.to_flat_index()
    lines = pd.MultiIndex.from_product([terms, columns], names=["term", "column"])
    return pd.DataFrame({name: values.to_numpy().ravel() for name, values in table.items()}, lines)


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
