"""How alike the components of two estimates are, and which of them correspond."""

import numpy as np

from nbmf_zoo.draws.align import Arrays, Dimensions, best_matches
from nbmf_zoo.models import Model

# Two components count as the same from this similarity. Their mean is then within 0.97 of each.
SAME = 0.9


def cosines(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the cosine between each row of `first` and each of `second`, or 0 for a zero row."""
    one, other = (
        rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), np.finfo(float).tiny)
        for rows in (np.asarray(first, float), np.asarray(second, float))
    )
    return np.clip(one @ other.T, -1, 1)


def similarities(model: Model, dims: Dimensions, first: Arrays, second: Arrays) -> np.ndarray:
    """Return a similarity of at most 1 between each component of `first` and each of `second`.

    It is the cosine between the components' terms in `scores @ loadings`, so it is high only if
    they have both the same pattern and the same rows. Where there are more than two factors, a
    component may be absent from some, so the factors are put end to end and the cosine is squared.
    """
    pairs = [
        [np.moveaxis(sites[name], dims[name].index("component"), 0) for sites in (first, second)]
        for name in model.traits.factor_sites
    ]
    if len(pairs) == 2:
        return cosines(*pairs[0]) * cosines(*pairs[1])
    scaled = [np.stack(pair) / max(float(np.linalg.norm(pair)), 1e-300) for pair in pairs]
    return cosines(*np.concatenate(scaled, axis=-1)) ** 2


def partners(
    model: Model, dims: Dimensions, first: Arrays, second: Arrays
) -> tuple[np.ndarray, np.ndarray]:
    """Pair the components one to one, and return each one's partner in `second` and similarity.

    Pairs that count as the same come first, so no number of loose pairs can break one of those.
    """
    alike, classes = similarities(model, dims, first, second), model.component_classes()
    gains = np.where(classes[:, None] == classes, alike + (alike >= SAME), -np.inf)
    (order,) = best_matches(gains[None])
    return order, alike[np.arange(len(order)), order]


def found_by(model: Model, dims: Dimensions, means: Arrays, searches: list[Arrays]) -> np.ndarray:
    """Return whether each search has each component of `means`, as searches × components."""
    if len(searches) == 1:
        return np.ones((1, model.rank), bool)
    return np.array([partners(model, dims, means, other)[1] >= SAME for other in searches])
