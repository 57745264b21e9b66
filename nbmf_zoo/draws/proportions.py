"""Scores as the share of each row that each component accounts for."""

import numpy as np

from nbmf_zoo.draws.align import Arrays
from nbmf_zoo.draws.state import FitState


def has_proportions(state: FitState) -> bool:
    """Return whether the rows are sums of parts, of which none is negative."""
    return state.model.symmetry != "rotation" and bool(state.means["scores"].min() >= 0)


def as_proportions(state: FitState, sites: Arrays) -> np.ndarray:
    """Return the scores in `sites` as shares that sum to 1, or evenly for a row of zeros.

    Scores that sum to 1 already stay as they are. Others are weighed by the size of their loadings.
    The sites may have leading axes, such as one of draws.
    """
    if not has_proportions(state):
        raise ValueError(
            f"The scores of {state.model.traits.title} have signs, and no proportions."
        )
    parts = sites["scores"] * weights_of(sites) + np.finfo(float).tiny
    return parts / parts.sum(axis=-1, keepdims=True)


def weights_of(sites: Arrays) -> np.ndarray:
    """Return what a unit of each score counts for in its row's proportions."""
    sizes = np.abs(sites["loadings"]).sum(axis=-1, dtype=float)[..., None, :]
    return np.ones_like(sizes) if np.allclose(sites["scores"].sum(-1), 1, atol=1e-3) else sizes
