"""Whether each component would be found again: by another search, and in another sample."""

import numpy as np

from nbmf_zoo.calibration.halves import halves_of
from nbmf_zoo.draws.state import FitState
from nbmf_zoo.fitting.samples import ALIKE

# Components of noise can all be near the mean row, so their departures from it must agree too.
_ALIKE_DEPARTURES = 0.5


def stability(state: FitState) -> np.ndarray:
    """Return the values of `Fit.stability`, or NaN if there are neither searches nor halves."""
    found = state.agreement.found
    by_search = found.mean(axis=0) if len(found) > 1 else np.full(state.model.rank, np.nan)
    if not (halves := halves_of(state)):
        return by_search
    loadings = halves["loadings"]
    repeated = _cosines(loadings) >= ALIKE
    if state.model.symmetry != "rotation" and len(state.active) > 1:
        amounts = abs(halves["scores"]).sum(axis=-2, keepdims=True) + np.finfo(float).tiny
        mean_row = amounts @ loadings / amounts.sum(axis=-1, keepdims=True)
        repeated &= _cosines(loadings - mean_row) >= _ALIKE_DEPARTURES
    return np.fmin(by_search, repeated.mean(axis=0))


def _cosines(loadings: np.ndarray) -> np.ndarray:
    """Return the cosine between the two halves, for each split and component."""
    lengths = np.linalg.norm(loadings, axis=-1).prod(axis=1)
    return loadings.prod(axis=1).sum(axis=-1) / np.maximum(lengths, np.finfo(float).tiny)
