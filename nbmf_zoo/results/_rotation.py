"""Aligning factors that the likelihood fixes only up to rotation and sign."""

import numpy as np
import scipy  # It imports `optimize`, which is slow, on first use.

from nbmf_zoo.results._align import Arrays, Dimensions, permute

_DRAWS_FOR_REFERENCE = 40
_ROUNDS = 3
# The least share of a factor's mean square that its mean holds, unless the factor is only noise.
_STEADY = 0.05


def align_rotations(
    draws: Arrays, dims: Dimensions, factors: tuple[str, ...], classes: np.ndarray
) -> None:
    """Rotate each draw onto a reference by orthogonal Procrustes, in place.

    The reference of a single matrix is on its principal axes. That of several stays near the axes
    that the draws have, on which the priors have set shared and private components apart.
    Precisions cannot be rotated, so they follow the nearest permutation.
    """
    views = [_by_member(draws[name], dims[name]) for name in factors]
    others = {name: values for name, values in draws.items() if name not in factors}
    spread = np.unique(np.linspace(0, len(views[0]) - 1, _DRAWS_FOR_REFERENCE).astype(int))
    weights = [1 / max(np.square(view[spread], dtype=float).sum(), 1e-300) for view in views]
    alike = classes[:, None] == classes

    def overlap(draw: int, reference: list[np.ndarray]) -> np.ndarray:
        parts = zip(weights, views, reference, strict=True)
        return alike * sum(w * (view[draw].T @ target) for w, view, target in parts)

    reference = [view[-1].astype(float) for view in views]
    for match in [_nearest_swap] * _ROUNDS + [_nearest_rotation]:
        turns = [match(overlap(draw, reference)) for draw in spread]
        reference = [np.mean(view[spread] @ np.array(turns), axis=0) for view in views]
    if "loadings" in factors and alike.all():
        loadings = reference[factors.index("loadings")]
        reference = [part @ np.linalg.eigh(loadings.T @ loadings)[1] for part in reference]
    for draw in range(len(views[0])):
        turn = _nearest_rotation(overlap(draw, reference))
        for view in views:
            view[draw] = view[draw] @ turn
        order = np.abs(_nearest_swap(turn)).argmax(axis=0)
        permute({name: values[draw, ...] for name, values in others.items()}, dims, order)


def orient(draws: Arrays, means: Arrays, dims: Dimensions, factors: tuple[str, ...]) -> None:
    """Give each component the sign that makes the last factor's largest entry positive."""
    last = _by_member(means[factors[-1]], dims[factors[-1]])
    signs = np.where(last.max(axis=0) < -last.min(axis=0), -1, 1)
    for sites in (draws, means):
        for name in factors:
            _by_member(sites[name], dims[name])[...] *= signs


def steady(draws: Arrays, means: Arrays, dims: Dimensions, factors: tuple[str, ...]) -> np.ndarray:
    """Whether each component is more than noise around zero, in two factors at least.

    Where every component is pruned, their shares of next to nothing say nothing.
    """
    found = []
    for name in factors:
        many = _by_member(
            draws[name][:: max(1, len(draws[name]) // _DRAWS_FOR_REFERENCE)], dims[name]
        )
        squares = np.mean([np.square(one, dtype=float).sum(axis=0) for one in many], axis=0)
        found.append(np.square(_by_member(means[name], dims[name])).sum(axis=0) > _STEADY * squares)
    return np.sum(found, axis=0) >= 2


def _by_member(values: np.ndarray, dims: tuple[str, ...]) -> np.ndarray:
    """A view with the components last."""
    return values if dims[-1] == "component" else values.swapaxes(-1, -2)


def _nearest_rotation(overlap: np.ndarray) -> np.ndarray:
    left, _, right = np.linalg.svd(overlap)
    return left @ right


def _nearest_swap(overlap: np.ndarray) -> np.ndarray:
    """A permutation matrix with signs."""
    places, swap = (
        scipy.optimize.linear_sum_assignment(np.abs(overlap), maximize=True),
        np.zeros(overlap.shape),
    )
    swap[places] = np.where(overlap[places] < 0, -1, 1)
    return swap
