"""How much larger the residuals are than the model expects them to be."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from nbmf_zoo.core.sites import Sites
from nbmf_zoo.draws.align import Arrays
from nbmf_zoo.draws.state import FitState
from nbmf_zoo.encoded.places import Grid
from nbmf_zoo.models import Model

_CELLS_AT_ONCE = 2**22
# A line with hardly more cells than components says too little to be corrected by more.
_MOST_LEVERAGE = 0.5


def dispersion(state: FitState, dim: str) -> np.ndarray:
    """Return, for each row or each column, its dispersion and the degrees of freedom of that.

    The dispersion is the sum of the squared residuals over what the model expects, and at least 1.
    It is 1 for a user's distribution that states no variance. The result is kept with the fit.
    """
    if f"{dim}_dispersion" not in state.calibration:
        state.calibration.update(_dispersions(state))
    return state.calibration[f"{dim}_dispersion"]


def moments_at(state: FitState, rows: Any) -> np.ndarray:
    """Return the means and variances of the cells in these rows, with every site at its mean."""
    return state.posterior.evaluated(_moments, state.means, state.model, Grid(rows))


def in_parts(state: FitState) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yield the positions of some rows at a time, their cells, and the `moments_at` those."""
    top = 0
    for block in state.data._blocks():
        height = min(len(block), max(1, _CELLS_AT_ONCE // block.shape[1]))
        for first in range(0, len(block), height):
            values = np.asarray(block[first : first + height], float)
            rows, top = top + np.arange(len(values)), top + len(values)
            # Every part has the same height, so that one compiled program serves them all.
            yield rows, values, moments_at(state, np.resize(rows, height))[:, : len(rows)]


def _dispersions(state: FitState) -> Arrays:
    """Return the `dispersion` of the rows and of the columns, in one pass over the data."""
    of_rows, of_columns = [], np.zeros((4, state.data.shape[1]))
    for rows, values, (mean, variance) in in_parts(state):
        if (censored := state.posterior.constants.get("censored")) is not None:
            # A limit is no value, but a mean above it misses by at least that much.
            values = np.where(np.asarray(censored)[rows], np.minimum(values, mean), values)
        squares = (values - mean) ** 2
        terms = np.where(np.isnan(values), 0, [variance, squares, squares * variance, squares**2])
        of_rows.append(terms.sum(axis=2))
        of_columns += terms.sum(axis=1)
    sums = {"row": np.concatenate(of_rows, axis=1), "column": of_columns}
    return {f"{dim}_dispersion": _of_sums(own, len(state.active)) for dim, own in sums.items()}


def _of_sums(sums: np.ndarray, rank: int) -> np.ndarray:
    """Return the dispersions and Satterthwaite's degrees of freedom, from sums over the residuals.

    Each line has fitted `rank` numbers to its own cells, which shrinks a squared residual by the
    cell's leverage. That is taken to be `rank` times the cell's share of the line's variance.
    """
    expected, squares, weighted, fourths = sums
    with np.errstate(divide="ignore", invalid="ignore"):
        leverage = np.minimum(rank * weighted / (squares * expected), _MOST_LEVERAGE)
        ratio = squares / (1 - leverage) / expected
        return np.where((ratio > 1) & (expected > 0), [ratio, 3 * squares**2 / fourths], 1)


def _moments(sites: Sites, model: Model, at: Grid) -> Array:
    cells = model.observation(sites, at)
    try:
        return jnp.stack(jnp.broadcast_arrays(cells.mean, cells.variance))
    except NotImplementedError:
        # NumPyro raises this for a distribution that defines no variance.
        return jnp.stack(jnp.broadcast_arrays(cells.mean, 0.0))
