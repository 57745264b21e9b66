"""The search before a run: several short runs of one chain's own, and their consensus.

A short run often merges two real components or splits one, and each run errs differently. The
components that most runs share are therefore a better start than any single run's (Kotliar et
al., 2019). Nothing here is shared between chains, so their agreement still means something.
"""

from functools import partial

import jax
import numpy as np
import scipy  # It imports `optimize`, `cluster` and `spatial`, which are slow, on first use.
from jaxtyping import PRNGKeyArray

from nbmf_zoo.core.precision import in_full_precision
from nbmf_zoo.core.programs.program import Compiled
from nbmf_zoo.core.sites import Sites
from nbmf_zoo.inference.base.offers import Searching

_MOST_ROUNDS = 20
# This many runs are unanimous if their squared distances are below this share of the gaps.
_FEWEST_RUNS, _NEAR = 3, 0.1


@Compiled
@in_full_precision
def trial(kernel: Searching, key: PRNGKeyArray, chain: int, number: int) -> Sites:
    """Return the loadings of one short run, whose key follows from the chain and its `number`."""
    # `begin` splits the chain's key, so the trials take theirs from a key that no chain has.
    own = jax.random.fold_in(jax.random.fold_in(key, 2**31 - 1), chain)
    return {"loadings": kernel.short_run(jax.random.fold_in(own, number))}


def unanimous(runs: list[np.ndarray]) -> bool:
    """Return whether the runs so far agree so closely that more would not change their consensus.

    Every run must have each component of the first, far nearer than its neighbours or zero are.
    """
    if len(runs) < _FEWEST_RUNS:
        return False
    first, *others = np.sqrt(runs, dtype=float)
    distances = partial(scipy.spatial.distance.cdist, first, metric="sqeuclidean")
    gaps = (distances(first) + np.diag(np.square(first).sum(axis=1))).min(axis=1)
    return all((distances(other).min(axis=1) < _NEAR * gaps).all() for other in others)


def consensus(runs: np.ndarray, named: bool = False) -> np.ndarray:
    """Return the components × columns loadings on which some runs of non-negative loadings agree.

    The components of all the runs are clustered by k-means on their square roots, which weighs
    common and rare columns alike. It is begun from each run in turn, and from Ward's clustering in
    case every run has erred. The tightest result gives the loadings as its medians. If
    some components are `named`, and so tied to their places, the order is that of the first run.
    """
    count, rank, columns = runs.shape
    if count == 1:
        return runs[0]
    pool = runs.reshape(-1, columns)
    roots = np.sqrt(pool, dtype=float)
    products = roots @ roots.T
    squares = np.add.outer(np.diag(products), np.diag(products)) - 2 * products
    apart = np.sqrt(np.maximum(scipy.spatial.distance.squareform(squares, checks=False), 0))
    labels = scipy.cluster.hierarchy.fcluster(scipy.cluster.hierarchy.ward(apart), rank, "maxclust")
    seeds = [
        *np.arange(len(pool)).reshape(count, rank),
        np.sort(np.unique(labels, return_index=True)[1]),
    ]
    clusterings = [_clustered(products, points) for points in seeds if len(points) == rank]
    members, _ = min(clusterings, key=lambda found: found[1])
    if named:
        overlaps = products[:rank] @ (members / members.sum(axis=1, keepdims=True)).T
        members = members[scipy.optimize.linear_sum_assignment(overlaps, maximize=True)[1]]
    return np.array([np.median(pool[own], axis=0) for own in members])


def _clustered(products: np.ndarray, seeds: np.ndarray) -> tuple[np.ndarray, float]:
    """Run k-means from the points `seeds`, given only the inner products between all the points.

    Returns each cluster's members as a mask, and the sum of the squared distances to the centres.
    """
    members = seeds[:, None] == np.arange(len(products))
    for _ in range(_MOST_ROUNDS):
        weights = members / members.sum(axis=1, keepdims=True)
        overlaps = scipy.sparse.csr_array(weights) @ products
        distances = (overlaps * weights).sum(axis=1, keepdims=True) - 2 * overlaps
        distances += np.diag(products)
        nearest = distances.argmin(axis=0)
        # Each cluster keeps one point of its own, so that none can empty.
        clusters, points = scipy.optimize.linear_sum_assignment(distances)
        nearest[points] = clusters
        members, earlier = nearest == np.arange(len(seeds))[:, None], members
        if np.array_equal(members, earlier):
            break
    return members, float(distances[members].sum())
