"""The uncertainty of a row's scores that comes from components being alike.

A variational fit of an additive model treats a row's scores as independent, as if it knew which
component each token came from. So it is too sure wherever one component can stand in for another.
"""

import numpy as np

from nbmf_zoo.calibration.dispersion import in_parts
from nbmf_zoo.draws.proportions import has_proportions, weights_of
from nbmf_zoo.draws.state import FitState

_PAIRS_AT_ONCE = 2**22


def joint_variances(state: FitState, site: str) -> np.ndarray | float:
    """Return the variances of the scores or proportions from each row's Fisher information.

    The prior is normal, with the covariance that the scores have among the rows. The result is kept
    with the fit, and is 0 for a fit that does not need it.
    """
    if state.uncertainty != "variational" or not has_proportions(state):
        return 0.0
    if "joint_variances" not in state.calibration:
        if not state.has_cells:
            return 0.0
        prior = np.atleast_2d(np.cov(state.means["scores"].T, ddof=0))
        sizes = weights_of(state.means)
        found = [_of_rows(state, prior, sizes, *part) for part in in_parts(state)]
        state.calibration["joint_variances"] = np.concatenate(found, axis=1)
    return state.calibration["joint_variances"][int(site == "proportions")]


def _of_rows(
    state: FitState,
    prior: np.ndarray,
    sizes: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
    moments: np.ndarray,
) -> np.ndarray:
    """Return the variances of some rows' scores, and those of their proportions."""
    scores, loadings = (
        state.means["scores"][rows].astype(float),
        state.means["loadings"].astype(float),
    )
    rank, product = len(loadings), scores @ loadings
    mean, variance = moments
    with np.errstate(divide="ignore", invalid="ignore"):
        # A cell's mean is its product, or that times the row's total.
        weights = np.where(np.isnan(values), 0, (mean / product) ** 2 / variance)
    weights[~np.isfinite(weights)] = 0
    found, height = np.empty((2, len(rows), rank)), max(1, _PAIRS_AT_ONCE // loadings.size)
    for some in (slice(top, top + height) for top in range(0, len(rows), height)):
        information = np.tensordot(weights[some, None] * loadings, loadings.T, 1)
        joint = np.linalg.solve(np.eye(rank) + prior @ information, prior[None])
        parts = scores[some] * sizes + np.finfo(float).tiny
        totals = parts.sum(axis=1)[:, None, None]
        slopes = (np.eye(rank) - parts[..., None] / totals) * sizes / np.maximum(totals, 1e-30)
        found[:, some] = np.diagonal([joint, slopes @ joint @ slopes.mT], 0, -2, -1)
    return np.maximum(found, 0)
