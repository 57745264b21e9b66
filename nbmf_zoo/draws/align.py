"""Aligning draws, so that each component has the same number in every draw and chain.

The posterior is unchanged when components swap numbers, so a mean or an R-hat of raw draws would
mix different components. `rotation` does the same job for Gaussian factors.
"""

from collections.abc import Callable, Iterator, Mapping

import numpy as np
import scipy  # It imports `optimize`, which is slow, on first use.

Arrays = dict[str, np.ndarray]
Dimensions = Mapping[str, tuple[str, ...]]

_DRAWS_FOR_REFERENCE = 40
_MOST_ROUNDS = 4
_VALUES_AT_ONCE = 2**16


def permute(sites: Arrays, dims: Dimensions, order: np.ndarray) -> None:
    """Put the components of every site in this `order`, in place. Leading axes are left alone."""
    for name, values in sites.items():
        for axis, dim in enumerate(dims[name], start=-len(dims[name])):
            if dim == "component":
                values[...] = np.take(values, order, axis)


def in_batches(draws: Arrays) -> Iterator[Arrays]:
    """Yield views of the draws, in batches small enough to stay in a processor's cache."""
    count, size = len(next(iter(draws.values()))), sum(v[0].size for v in draws.values())
    step = max(1, _VALUES_AT_ONCE // size)
    for first in range(0, count, step):
        yield {name: values[first : first + step] for name, values in draws.items()}


def permute_each(draws: Arrays, dims: Dimensions, orders: np.ndarray) -> None:
    """Reorder the components of each draw by its own row of `orders`, in place."""
    moved = np.flatnonzero((np.diff(orders) != 1).any(axis=1))
    for name, values in draws.items():
        for axis, dim in enumerate(dims[name], start=-len(dims[name])):
            if dim == "component":
                by_component = np.moveaxis(values, axis, 1)
                by_component[moved] = by_component[moved[:, None], orders[moved]]


def best_matches(gains: np.ndarray) -> np.ndarray:
    """Return, for each square matrix, each row's column in the assignment of highest total gain."""
    found = gains.argmax(axis=2)
    # Where every row prefers a column of its own, there is nothing to solve.
    for i in np.flatnonzero((np.diff(np.sort(found)) == 0).any(axis=1)):
        found[i] = scipy.optimize.linear_sum_assignment(gains[i], maximize=True)[1]
    return found


def spread_of(draws: np.ndarray) -> np.ndarray:
    """Return the positions of up to 40 evenly spaced draws, from which a reference is made."""
    return np.unique(np.linspace(0, len(draws) - 1, _DRAWS_FOR_REFERENCE).astype(int))


def order_by_size(sizes: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """Return the order that puts the largest components first, within each class.

    A component moves only to a position that one of its own class held, because the priors tell the
    classes apart.
    """
    order = np.arange(len(sizes))
    for label in np.unique(classes):
        places = np.flatnonzero(classes == label)
        order[places] = places[np.argsort(-sizes[places], kind="stable")]
    return order


def align_permutations(draws: Arrays, dims: Dimensions, classes: np.ndarray) -> None:
    """Renumber each draw's components to match those of a reference, in place.

    The reference is the mean of a spread of draws, each matched to the previous reference, as in
    Stephens (2000).

    Args:
        draws: The values of each site, with one leading axis that runs over the draws.
        dims: The names of each site's other axes.
        classes: A label for each component. Only components with the same label are exchanged.
    """
    scores, loadings = draws["scores"], draws["loadings"]
    if len(scores) == 1:
        return
    barred = np.where(classes[:, None] == classes, 0, -np.inf)
    reference, previous = (scores[-1], loadings[-1]), None
    spread, step = spread_of(scores), max(1, _VALUES_AT_ONCE // (scores[0].size + loadings[0].size))
    batches = np.split(spread, range(step, len(spread), step))
    for _ in range(_MOST_ROUNDS):
        match = _matcher(*reference, barred)
        orders = np.concatenate([match(scores[some], loadings[some]) for some in batches])
        pairs = list(zip(spread, orders, strict=True))
        reference = (
            sum(scores[draw][:, order] for draw, order in pairs) / len(pairs),
            sum(loadings[draw][order] for draw, order in pairs) / len(pairs),
        )
        if np.array_equal(orders, previous):  # type: ignore[arg-type]
            break
        previous = orders
    match = _matcher(*reference, barred)
    for batch in in_batches(draws):
        permute_each(batch, dims, match(batch["scores"], batch["loadings"]))


def _matcher(
    scores: np.ndarray, loadings: np.ndarray, barred: np.ndarray
) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """Return a function that finds the orders which bring draws closest to these two factors.

    Components are compared by their rank-one terms. Each factor is first given one more entry of
    typical size. That tells apart components whose terms all vanish, such as one that explains only
    zeros and one that is unused. `barred` is minus infinity for the pairs that must not be matched,
    and zero for the others.
    """
    rank = len(loadings)
    typical_score = np.square(scores, dtype=float).sum() / rank**2
    typical_loading = np.square(loadings, dtype=float).sum() / rank**2

    def match(other_scores: np.ndarray, other_loadings: np.ndarray) -> np.ndarray:
        of_scores = (scores.T @ other_scores).astype(float) + typical_score
        of_loadings = (loadings @ other_loadings.mT).astype(float) + typical_loading
        gain = of_scores * of_loadings
        # Centring changes no assignment's rank, and halves the solver's time.
        gain = gain - gain.mean(axis=1, keepdims=True) - gain.mean(axis=2, keepdims=True) + barred
        return np.argsort(best_matches(gain.mT))

    return match
