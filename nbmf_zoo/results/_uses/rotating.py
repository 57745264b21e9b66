"""Turning Gaussian factors so that each loads on few columns."""

from dataclasses import replace
from typing import TYPE_CHECKING, TypeVar

import jax
import numpy as np

from nbmf_zoo.core.fields import require_choice
from nbmf_zoo.results._modes.arranging import arrange
from nbmf_zoo.results._modes.similarity import SAME

if TYPE_CHECKING:
    from nbmf_zoo.results._result import Fit

Kind = TypeVar("Kind", bound="Fit")

# The weight that each criterion of the orthomax family gives to evening out the components.
_CRITERIA = {"varimax": 1.0, "quartimax": 0.0}
_MOST_SWEEPS, _SETTLED = 200, 1e-9


def rotated(self: Kind, criterion: str = "varimax") -> Kind:
    """Return a fit of Gaussian factors with the same predictions, turned to be easier to name.

    The `criterion` `"varimax"` gives each active component a few large loadings and many near
    zero, and `"quartimax"` does that for each column. Every draw is turned alike.

    Examples:
        >>> import nbmf_zoo as nz
        >>> import numpy as np
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(np.repeat(rng.normal(size=(50, 2)) * [1.2, 1], 3, axis=1), 0.1)
        >>> fit = nz.fit(nz.models.GaussianFactor(2), X, progress=False).rotated("varimax")
        >>> (abs(fit.loadings) > 0.3).sum("column").values.tolist()
        [3, 3]
    """
    return self._derived(_turned(self, criterion), f"rotated({criterion!r})")


def _turned(fit: Kind, criterion: str) -> Kind:
    """Return a copy of the fit in which one rotation has turned every draw's active components."""
    require_choice("criterion", criterion, _CRITERIA)
    if fit.model.symmetry != "rotation":
        raise ValueError(
            f"Only Gaussian factors can be rotated. Those of {fit.model.traits.title} are already "
            "fixed by their priors, but for their order."
        )
    turn, active = np.eye(fit.model.rank), fit._active
    turn[np.ix_(active, active)] = orthomax(fit._means["loadings"][active].T, _CRITERIA[criterion])
    posterior = replace(fit._posterior, records=jax.tree.map(np.array, fit._posterior.records))
    means = jax.tree.map(np.array, fit._means)
    for sites in (posterior.records.sites, means):
        sites["scores"][...] = sites["scores"] @ turn
        sites["loadings"][...] = turn.T @ sites["loadings"]
        if "precision" in sites:
            # A turned component's prior variance is a blend of those that it is made of.
            sites["precision"][...] = 1 / ((1 / sites["precision"]) @ turn**2)
    order = arrange(fit.model, posterior, means, fit._best_chains)
    agreement = fit._agreement
    if agreement is not None:
        # A search has a turned component if it has the old ones that make up nearly all of that.
        blend = fit.shares.to_numpy()[:, None] * turn**2
        found = agreement.found @ blend > SAME**2 * blend.sum(axis=0)
        agreement = agreement._replace(found=found[:, order])
    parts = fit.settings, posterior, means, fit.objective, fit._settled, agreement
    copy = type(fit)(fit.model, fit.method, fit.data, *parts)
    copy._from_means = fit._from_means
    return copy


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
