"""Forecasting the rows after the last, by continuing the Markov chain of a `TemporalNMF`."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import xarray as xr

from nbmf_zoo.core.keys import root_key
from nbmf_zoo.data import Matrix, following
from nbmf_zoo.draws.labels import labelled
from nbmf_zoo.draws.state import FitState
from nbmf_zoo.models import TemporalNMF

_VALUES_AT_ONCE = 2**23
_LARGEST_RATE = 1e18


def forecast(state: FitState, steps: int, tails: list[float] | None) -> xr.DataArray:
    """Return the expected values of the next `steps` rows, averaged over the fit's draws.

    `tails` holds the two quantiles to add as the coordinates `lower` and `upper`. It is `None` for
    a point estimate, which gets no interval.
    """
    draws: dict[str, Any] = state.posterior.flat
    model = state.model
    chain, last = model._chain_at(draws), draws["scores"][:, -1]
    if tails is None and not chain._remembers:
        means = np.tile(last, (steps, 1, 1))
    else:
        means = np.asarray(chain.marginal_mean(steps + 1, last))[1:]
    if not np.isfinite(means).all():
        raise ValueError(
            "This chain has no finite mean so far ahead. For hier_rate, alpha_z must exceed 1."
        )
    future = Matrix(None, following(state.data.rows, steps), state.data.columns)
    # The future steps are taken to have the exposure of the last.
    loadings = draws["loadings"] * np.asarray(state.posterior.constants.get("exposure", [1]))[-1]
    rows = np.tensordot(means, loadings, 2) / len(last)
    found = labelled(rows, ("row", "column"), future, "forecast")
    if tails is None:
        return found
    paths = np.asarray(
        chain.sample(root_key(state.settings["seed"], 2), steps + 1, first=jnp.asarray(last))
    )
    bounds = _bounds(paths[1:], loadings, tails, model, state.settings["seed"])
    return found.assign_coords(lower=(found.dims, bounds[0]), upper=(found.dims, bounds[1]))


def _bounds(
    paths: np.ndarray, loadings: np.ndarray, tails: list[float], model: TemporalNMF, seed: int
) -> np.ndarray:
    """Return quantiles of cells simulated from the future scores `paths`: tails × steps × columns.

    The columns are taken a block at a time, to bound the memory.
    """
    rng, blocks = np.random.default_rng([seed, 2]), []
    width = max(1, _VALUES_AT_ONCE // (len(paths) * len(loadings)))
    for left in range(0, loadings.shape[-1], width):
        rates = np.minimum(paths.swapaxes(0, 1) @ loadings[..., left : left + width], _LARGEST_RATE)
        values = (rng.poisson if model.likelihood == "poisson" else rng.exponential)(rates)
        blocks.append(np.quantile(values, tails, axis=0, method="inverted_cdf"))
    return np.concatenate(blocks, axis=-1).astype(float)
