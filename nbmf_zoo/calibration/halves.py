"""Fitting the model again to random halves of the rows, to see what another sample would give."""

from contextlib import suppress
from dataclasses import replace
from threading import Event

import numpy as np

from nbmf_zoo.core.progress import progress_bar
from nbmf_zoo.core.threads import side_by_side
from nbmf_zoo.data import DataError, Matrix
from nbmf_zoo.draws.align import Arrays, permute
from nbmf_zoo.draws.orthomax import turned_by
from nbmf_zoo.draws.similarity import partners
from nbmf_zoo.draws.state import FitState
from nbmf_zoo.fitting.request import Request
from nbmf_zoo.fitting.run import solve

SPLITS = 6
# Halves of fewer rows than this say too little about the whole.
_FEWEST_ROWS = 8
# A half starts from the consensus of this many short runs. With one, its local optima would show as
# uncertainty that the fit itself does not have.
_TRIALS = 5
# The halves have a random stream of their own, apart from any that simulated the data.
_STREAM = 2**20 + 1
# The halves of more cells than this take long enough to need a progress bar.
_CELLS_FOR_A_BAR = 200_000
_PREFIX = "half_"


def halves_of(state: FitState) -> Arrays:
    """Return what the fits of halves have found. They are made once, and kept with the fit.

    Every array has the leading axes splits × 2, and its components are numbered as the fit's are.
    `scores`, `loadings`, `shares` and any `effects` and `prevalence` are each half's means, and
    `rows` the positions of its rows. The result is empty if the rows are too few, are not in memory
    or depend on each other, or if some half cannot be fitted, as when all its cells are zero.
    """
    if are_due(state):
        found = {"rows": np.zeros(0, int)}
        with suppress(DataError, FloatingPointError):
            is_slow = state.data.n_observed > _CELLS_FOR_A_BAR
            found = _fitted_halves(state, is_slow and vars(state).get("progress", True))
        state.calibration.update({_PREFIX + name: values for name, values in found.items()})
    kept = state.calibration.items()
    return {n.removeprefix(_PREFIX): v for n, v in kept if n.startswith(_PREFIX) and v.size}


def are_due(state: FitState) -> bool:
    """Return whether the fit's rows can be halved, and that has not yet been tried."""
    traits, X = state.model.traits, state.data
    if not state.calibrates or state.is_view or f"{_PREFIX}rows" in state.calibration:
        return False
    is_a_sample = traits.independent_rows and not traits.function
    return is_a_sample and isinstance(X, Matrix) and len(X) >= 2 * _FEWEST_ROWS


def _fitted_halves(state: FitState, progress: bool) -> Arrays:
    rng = np.random.default_rng(np.random.SeedSequence(state.settings["seed"], spawn_key=[_STREAM]))
    # Of an odd number of rows one is left out, so that all the fits share one compiled program.
    count, size = len(state.data), len(state.data) // 2
    shuffled = [rng.permutation(count)[: 2 * size] for _ in range(SPLITS)]
    rows, seeds = np.sort(np.reshape(shuffled, (-1, size))), rng.integers(2**31, size=2 * SPLITS)
    with state.posterior.precision(), progress_bar("Halves", len(rows), progress) as advance:

        def job(number: int, _: Event) -> Arrays:
            half = _fitted(state, rows[number], int(seeds[number]))
            advance(1)
            return half

        each = side_by_side(job, len(rows))
    stacked = {name: np.array([half[name] for half in each]) for name in each[0]}
    return {name: v.reshape(SPLITS, 2, *v.shape[1:]) for name, v in stacked.items()}


def _fitted(state: FitState, rows: np.ndarray, seed: int) -> Arrays:
    """Return one half's entries of `halves_of`. Its fit owes nothing to that of the whole."""
    # A fit of one or two searches was asked to be quick, and its halves search no more than it did.
    trials = _TRIALS if len(state.agreement.found) > 2 else 1
    brief = Request.repeating(state).briefly()
    if state.uncertainty == "variational":
        # Its means need no draws.
        brief = replace(brief, draws=1)
    half = solve(replace(brief, X=state.data[rows], seed=seed, trials=trials))
    if "rotation" in state.calibration:
        half = turned_by(half, float(state.calibration["rotation"]))
    whole = {"scores": state.means["scores"][rows], "loadings": state.means["loadings"]}
    found = {
        n: np.array(half.means[n], float)
        for n in half.means.keys() & {*whole, "effects", "prevalence"}
    }
    dims = state.posterior.dims
    permute(found, dims, order := partners(state.model, dims, whole, found)[0])
    if state.model.symmetry == "rotation":
        signs = np.where((found["loadings"] * whole["loadings"]).sum(axis=1) < 0, -1, 1)
        found["scores"] *= signs
        found["loadings"] *= signs[:, None]
    sizes = half.model.component_sizes(_as_draw(half.means), half.posterior.constants)[0, order]
    return found | {"rows": rows, "shares": sizes / max(sizes.sum(), np.finfo(float).tiny)}


def _as_draw(means: Arrays) -> Arrays:
    return {name: mean[None] for name, mean in means.items()}
