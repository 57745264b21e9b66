"""Scores as the share of each row that each component accounts for."""

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from nbmf_zoo.results._result import Fit


def has_proportions(fit: "Fit") -> bool:
    """Return whether the rows are sums of parts, of which none is negative."""
    return fit.model.symmetry != "rotation" and bool(fit._means["scores"].min() >= 0)


def as_proportions(fit: "Fit", scores: np.ndarray) -> np.ndarray:
    """Return rows × components scores as shares that sum to 1, or evenly for a row of zeros.

    Scores that sum to 1 already stay as they are. Others are weighed by the size of their loadings.
    """
    if not has_proportions(fit):
        raise ValueError(f"The scores of {fit.model.traits.title} have signs, and no proportions.")
    if np.allclose(scores.sum(axis=1), 1, atol=1e-3):
        return scores
    parts = scores * np.abs(fit._means["loadings"]).sum(axis=1) + np.finfo(float).tiny
    return parts / parts.sum(axis=1, keepdims=True)
