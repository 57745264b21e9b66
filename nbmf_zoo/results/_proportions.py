"""Scores as the share of each row that each component accounts for."""

import numpy as np

from nbmf_zoo.draws.state import FitState


def has_proportions(state: FitState) -> bool:
    """Return whether the rows are sums of parts, of which none is negative."""
    return state.model.symmetry != "rotation" and bool(state.means["scores"].min() >= 0)


def as_proportions(state: FitState, scores: np.ndarray) -> np.ndarray:
    """Return rows × components scores as shares that sum to 1, or evenly for a row of zeros.

    Scores that sum to 1 already stay as they are. Others are weighed by the size of their loadings.
    """
    if not has_proportions(state):
        raise ValueError(
            f"The scores of {state.model.traits.title} have signs, and no proportions."
        )
    if np.allclose(scores.sum(axis=1), 1, atol=1e-3):
        return scores
    parts = scores * np.abs(state.means["loadings"]).sum(axis=1) + np.finfo(float).tiny
    return parts / parts.sum(axis=1, keepdims=True)
