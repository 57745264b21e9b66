"""Carrying a fitted chain on beyond the last row."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import xarray as xr

from nbmf_zoo.core.keys import root_key
from nbmf_zoo.data import Matrix, following
from nbmf_zoo.results._export import labelled

_VALUES_AT_ONCE = 2**23
_LARGEST_RATE = 1e18


def forecast(fit: Any, steps: int, tails: list[float] | None) -> xr.DataArray:
    draws = fit._posterior.flat
    chain, last = fit.model._chain_at(draws), draws["scores"][:, -1]
    if tails is None and not chain._remembers:
        means = np.tile(last, (steps, 1, 1))
    else:
        means = np.asarray(chain.marginal_mean(steps + 1, last))[1:]
    if not np.isfinite(means).all():
        raise ValueError(
            "This chain has no finite mean so far ahead. For hier_rate, alpha_z must exceed 1."
        )
    future = Matrix(None, following(fit.data.rows, steps), fit.data.columns)
    rows = np.tensordot(means, draws["loadings"], 2) / len(last)
    found = labelled(rows, ("row", "column"), future, "forecast")
    if tails is None:
        return found
    paths = np.asarray(
        chain.sample(root_key(fit.settings["seed"], 2), steps + 1, first=jnp.asarray(last))
    )
    bounds = _bounds(paths[1:], draws["loadings"], tails, fit)
    return found.assign_coords(lower=(found.dims, bounds[0]), upper=(found.dims, bounds[1]))


def _bounds(paths: np.ndarray, loadings: np.ndarray, tails: list[float], fit: Any) -> np.ndarray:
    """The quantiles of simulated values, a block of columns at a time."""
    rng, blocks = np.random.default_rng([fit.settings["seed"], 2]), []
    width = max(1, _VALUES_AT_ONCE // (len(paths) * len(loadings)))
    for left in range(0, loadings.shape[-1], width):
        rates = np.minimum(paths.swapaxes(0, 1) @ loadings[..., left : left + width], _LARGEST_RATE)
        values = (rng.poisson if fit.model.likelihood == "poisson" else rng.exponential)(rates)
        blocks.append(np.quantile(values, tails, axis=0, method="inverted_cdf"))
    return np.concatenate(blocks, axis=-1).astype(float)
