"""Aligning factors that the likelihood fixes only up to rotation and sign."""

import numpy as np

from nbmf_zoo.draws.align import (
    Arrays,
    Dimensions,
    best_matches,
    in_batches,
    permute_each,
    spread_of,
)

_ROUNDS = 3
# A component is taken for noise if its squared mean is below this share of its mean square.
_STEADY = 0.05


def align_rotations(
    draws: Arrays, dims: Dimensions, factors: tuple[str, ...], classes: np.ndarray
) -> None:
    """Rotate each draw onto a reference by orthogonal Procrustes, in place.

    For a single matrix, the reference lies on the principal axes of the loadings. For several
    matrices it stays near the axes that the draws already have, because the priors have set shared
    and private components apart on those. Only the sites in `factors` are rotated. The others, such
    as precisions, cannot be, so they follow the permutation that is nearest to the rotation.
    """
    views = [_by_member(draws[name], dims[name]) for name in factors]
    few = [view[spread_of(view)] for view in views]
    weights = [1 / max(np.square(view, dtype=float).sum(), 1e-300) for view in few]
    alike = classes[:, None] == classes

    def overlaps(views: list[np.ndarray], reference: list[np.ndarray]) -> np.ndarray:
        parts = zip(weights, views, reference, strict=True)
        return alike * sum(w * (view.mT @ target) for w, view, target in parts)

    reference = [view[-1].astype(float) for view in views]
    for match in [_nearest_swaps] * _ROUNDS + [_nearest_rotations]:
        turns = match(overlaps(few, reference))
        reference = [np.mean(view @ turns, axis=0) for view in few]
    if "loadings" in factors and alike.all():
        loadings = reference[factors.index("loadings")]
        reference = [part @ np.linalg.eigh(loadings.T @ loadings)[1] for part in reference]
    for batch in in_batches(draws):
        views = [_by_member(batch.pop(name), dims[name]) for name in factors]
        turns = _nearest_rotations(overlaps(views, reference))
        for view in views:
            view[...] = view @ turns
        permute_each(batch, dims, np.argsort(best_matches(np.abs(turns))))


def orient(draws: Arrays, means: Arrays, dims: Dimensions, factors: tuple[str, ...]) -> None:
    """Flip signs in place so that each component's largest entry in the last factor is positive."""
    last = _by_member(means[factors[-1]], dims[factors[-1]])
    signs = np.where(last.max(axis=0) < -last.min(axis=0), -1, 1)
    for sites in (draws, means):
        for name in factors:
            _by_member(sites[name], dims[name])[...] *= signs


def steady(draws: Arrays, means: Arrays, dims: Dimensions, factors: tuple[str, ...]) -> np.ndarray:
    """Return whether each component is more than noise around zero in at least two factors.

    The shares cannot tell: if every component has been pruned, they still add up to one.
    """
    found = []
    for name in factors:
        many = (_by_member(draws[name][i], dims[name]) for i in spread_of(draws[name]))
        squares = np.mean([np.square(one, dtype=float).sum(axis=0) for one in many], axis=0)
        found.append(np.square(_by_member(means[name], dims[name])).sum(axis=0) > _STEADY * squares)
    return np.sum(found, axis=0) >= 2


def _by_member(values: np.ndarray, dims: tuple[str, ...]) -> np.ndarray:
    """Return a view of a factor with the components on its last axis."""
    return values if dims[-1] == "component" else values.swapaxes(-1, -2)


def _nearest_rotations(overlaps: np.ndarray) -> np.ndarray:
    """Return the orthogonal matrix nearest to each of these matrices."""
    left, _, right = np.linalg.svd(overlaps)
    return left @ right


def _nearest_swaps(overlaps: np.ndarray) -> np.ndarray:
    """Return the signed permutation matrix nearest to each of these matrices."""
    swaps = np.eye(overlaps.shape[-1])[best_matches(np.abs(overlaps))]
    return np.where(overlaps < 0, -swaps, swaps)
