"""Turning Gaussian factors so that each loads on few columns."""

from dataclasses import replace

import jax
import numpy as np

from nbmf_zoo.core.fields import require_choice
from nbmf_zoo.draws.assemble import arrange
from nbmf_zoo.draws.similarity import SAME
from nbmf_zoo.draws.state import FitState

# The weight that each criterion of the orthomax family gives to evening out the components.
_CRITERIA = {"varimax": 1.0, "quartimax": 0.0}
_MOST_SWEEPS, _SETTLED = 200, 1e-9


def turned(state: FitState, criterion: str) -> FitState:
    """Return a copy of the fit in which one rotation has turned every draw's active components."""
    require_choice("criterion", criterion, _CRITERIA)
    if state.model.symmetry != "rotation":
        raise ValueError(
            f"Only Gaussian factors can be rotated. Those of {state.model.traits.title} are "
            "already fixed by their priors, but for their order."
        )
    return turned_by(state, _CRITERIA[criterion], f"rotated({criterion!r})")


def turned_by(state: FitState, weight: float, call: str | None = None) -> FitState:
    """Return the fit turned by the criterion of this `weight`, by which its halves will be too."""
    turn, active = np.eye(state.model.rank), state.active
    turn[np.ix_(active, active)] = orthomax(state.means["loadings"][active].T, weight)
    posterior = replace(state.posterior, records=jax.tree.map(np.array, state.posterior.records))
    means = jax.tree.map(np.array, state.means)
    for sites in (posterior.records.sites, means):
        sites["scores"][...] = sites["scores"] @ turn
        sites["loadings"][...] = turn.T @ sites["loadings"]
        if "precision" in sites:
            # A turned component's prior variance is a blend of those that it is made of.
            sites["precision"][...] = 1 / ((1 / sites["precision"]) @ turn**2)
    order = arrange(state.model, posterior, means, state.best_chains)
    # A search has a turned component if it has the old ones that make up nearly all of that.
    blend = state.shares[:, None] * turn**2
    found = state.agreement.found @ blend > SAME**2 * blend.sum(axis=0)
    agreement = state.agreement._replace(found=found[:, order])
    noted = {"rotation": np.array(weight)}
    return state.derived(
        call, posterior=posterior, means=means, agreement=agreement, calibration=noted
    )


def orthomax(loadings: np.ndarray, weight: float) -> np.ndarray:
    """Return the rotation that raises the criterion of columns × components loadings the most.

    Each column is first scaled to length 1, and each pair of components is turned in turn by its
    best angle (Kaiser 1958), until none moves.
    """
    lengths = np.linalg.norm(loadings, axis=1)
    # The direction of a column that loads on nothing is only noise.
    kept = lengths > 1e-6 * lengths.max(initial=0)
    rank, count = loadings.shape[1], max(kept.sum(), 1)
    both = np.vstack([np.eye(rank), loadings[kept] / lengths[kept, None]])
    for _ in range(_MOST_SWEEPS):
        largest = 0.0
        for a, b in zip(*np.triu_indices(rank, 1), strict=True):
            pair = both[:, a] + 1j * both[:, b]
            squares = pair[rank:] ** 2
            angle = np.angle((squares**2).sum() - weight * squares.sum() ** 2 / count) / 4
            pair *= np.exp(-1j * angle)
            both[:, a], both[:, b], largest = pair.real, pair.imag, max(largest, abs(angle))
        if largest < _SETTLED:
            break
    return both[:rank]
