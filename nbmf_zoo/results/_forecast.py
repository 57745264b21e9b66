"""Forecasting the rows after the last, for a `TemporalNMF`."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import xarray as xr

from nbmf_zoo.calibration import origins
from nbmf_zoo.core.keys import root_key
from nbmf_zoo.data import Matrix, following
from nbmf_zoo.draws.labels import labelled
from nbmf_zoo.draws.state import FitState, central
from nbmf_zoo.models import TemporalNMF

_VALUES_AT_ONCE = 2**23
_LARGEST_RATE = 1e18


def forecast(state: FitState, steps: int, level: float | None, calibrated: bool) -> xr.DataArray:
    """Return the result of `Fit.forecast`."""
    if calibrated and origins.can_calibrate(state):
        tails, basis = central(0.9 if level is None else level), "origins"
        mean, *bounds = origins.ahead(state, len(state.data) + np.arange(steps), tails)
    else:
        (mean, *bounds), basis = _of_chain(state, steps, state.tails(level)), "posterior"
    future = Matrix(None, following(state.data.rows, steps), state.data.columns)
    found = labelled(mean, ("row", "column"), future, "forecast").assign_attrs(basis=basis)
    return found.assign_coords(
        {n: (found.dims, b) for n, b in zip(("lower", "upper"), bounds, strict=False)}
    )


def _of_chain(state: FitState, steps: int, tails: list[float] | None) -> list[np.ndarray]:
    """Return the model's own forecast, averaged over the draws, and any quantiles `tails`."""
    draws: dict[str, Any] = state.posterior.flat
    model, length = state.model, len(state.data)
    terms = model.calendar.basis(np.arange(length - 1, length + steps), length, length - 1)
    factors = np.exp(terms @ model.calendar.coefficients(draws)).swapaxes(0, 1)
    chain, last = model._chain_at(draws), draws["scores"][:, -1] / factors[0]
    if tails is None and not chain._remembers:
        means = np.tile(last, (steps, 1, 1))
    else:
        means = np.asarray(chain.marginal_mean(steps + 1, last))[1:]
    if not np.isfinite(means).all():
        raise ValueError(
            "This chain has no finite mean so far ahead. For hier_rate, alpha_z must exceed 1."
        )
    # The future steps are taken to have the exposure of the last.
    loadings = draws["loadings"] * np.asarray(state.posterior.constants.get("exposure", [1]))[-1]
    rows = np.tensordot(means * factors[1:], loadings, 2) / len(last)
    if tails is None:
        return [rows]
    paths = np.asarray(
        chain.sample(root_key(state.settings["seed"], 2), steps + 1, first=jnp.asarray(last))
    )
    return [rows, *_bounds((paths * factors)[1:], loadings, tails, model, state.settings["seed"])]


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
