"""Fitting the model again to random halves of the rows, to see what another sample would give.

The halves of a large stream are smaller samples of its rows.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from nbmf_zoo.data import DataError, Matrix
from nbmf_zoo.draws.align import Arrays
from nbmf_zoo.draws.orthomax import turned_by
from nbmf_zoo.draws.state import FitState
from nbmf_zoo.fitting import samples
from nbmf_zoo.fitting.request import Request
from nbmf_zoo.fitting.run import solve
from nbmf_zoo.fitting.samples import PREFIX, SPLITS as SPLITS
from nbmf_zoo.inference.base.stochastic import STREAMING

# Halves of fewer rows than this say too little about the whole.
_FEWEST_ROWS = 8
# A half starts from the consensus of this many short runs. With one, its local optima would show as
# uncertainty that the fit itself does not have.
_TRIALS = 5
# The halves of more cells than this take long enough to need a progress bar.
_CELLS_FOR_A_BAR = 200_000


def halves_of(state: FitState) -> Arrays:
    """Return what the fits of halves have found. They are made once, and kept with the fit.

    Every array has the leading axes splits × 2, and its components are numbered as the fit's are.
    `scores`, `loadings`, `shares` and any `effects` and `prevalence` are each half's means, and
    `rows` the positions of its rows. The result is empty if the rows are too few, cannot be read or
    depend on each other, or if some half cannot be fitted, as when all its cells are zero.
    """
    if are_due(state):
        with suppress(DataError, FloatingPointError):
            samples.keep(state, _fitted(state))
        state.calibration.setdefault(f"{PREFIX}rows", np.zeros(0, int))
    kept = state.calibration.items()
    return {n.removeprefix(PREFIX): v for n, v in kept if n.startswith(PREFIX) and v.size}


def are_due(state: FitState) -> bool:
    """Return whether the fit's rows can be halved, and that has not yet been tried."""
    traits, X = state.model.traits, state.data
    if not state.calibrates or state.is_view or f"{PREFIX}rows" in state.calibration:
        return False
    is_a_sample = traits.independent_rows and not traits.function
    is_at_hand = isinstance(X, Matrix) or (state.method == STREAMING and state.has_cells)
    return is_a_sample and is_at_hand and len(X) >= 2 * _FEWEST_ROWS


def _fitted(state: FitState) -> list[Arrays]:
    """Return the outline of each half's fit, which owes nothing to that of the whole."""
    X, brief = state.data, Request.repeating(state).briefly()
    size = samples.sample_size(state.model, X) if state.method == STREAMING else 0
    # A fit of one or two searches was asked to be quick, and its halves search no more than it did.
    brief = replace(brief, trials=_TRIALS if len(state.agreement.found) > 2 else 1)
    if state.uncertainty == "variational":
        # Its means need no draws.
        brief = replace(brief, draws=1)

    def fitted(_: int, rows: np.ndarray, seed: int) -> Arrays:
        half = solve(
            replace(brief, X=X[rows], seed=seed)
            if not size
            else samples.in_memory(brief, rows, seed)
        )
        if "rotation" in state.calibration:
            half = turned_by(half, float(state.calibration["rotation"]))
        return samples.outline(half)

    progress = X.n_observed > _CELLS_FOR_A_BAR and vars(state).get("progress", True)
    with state.posterior.precision():
        return samples.of_samples(
            len(X), size or len(X) // 2, state.settings["seed"], fitted, progress
        )
