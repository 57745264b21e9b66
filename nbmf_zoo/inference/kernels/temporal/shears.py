"""A Metropolis move along the ridges on which two components trade with each other.

One component gives a share of its scores to another, and its loadings move away from the other's so
that no cell's mean changes. Only the priors judge the move.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from nbmf_zoo.inference.kernels.temporal.passes import TemporalKernel
from nbmf_zoo.inference.kernels.temporal.paths import Path, PathSampler
from nbmf_zoo.inference.kernels.temporal.seasons import Coefficients

# The share that is proposed has a size between these two, evenly in its logarithm.
_SMALLEST, _LARGEST = 0.003, 0.3


def sheared(
    key: PRNGKeyArray,
    kernel: TemporalKernel,
    paths: PathSampler,
    path: Path,
    loadings: Float[Array, "rank columns"],
    coefficients: Coefficients,
) -> tuple[Path, Float[Array, "rank columns"], Coefficients]:
    """Pair the components at random, and return the last three arguments after each pair's move.

    The taker's season and trend move towards the giver's, by the share of its scores that is new.
    """
    rank, only = len(loadings), kernel._real_columns.only
    lots, sizes, signed, hurdles = jax.random.uniform(key, (4, rank))
    order = jnp.argsort(lots)
    place = jnp.argsort(order)
    partner = order[rank - 1 - place]
    gives, takes = place < rank // 2, place >= rank - rank // 2
    stretch = gives * _SMALLEST * (_LARGEST / _SMALLEST) ** sizes * (4 * signed - 2)
    scores = path.logs + kernel.offsets(coefficients)
    taken = takes * -jnp.expm1(-stretch[partner]) * jnp.exp(scores[:, partner] - scores)
    growth = jnp.where(paths.live, jnp.log1p(taken), 0)
    swelling = jax.nn.logsumexp(scores + growth, axis=0, where=paths.live)
    swelling -= jax.nn.logsumexp(scores, axis=0, where=paths.live)
    shift = jnp.expm1(-swelling) * (coefficients - coefficients[:, partner])
    moved = path._replace(logs=path.logs + growth - paths.live * stretch - kernel.offsets(shift))
    change = jnp.expm1(stretch)[:, None] * (loadings - loadings[partner])
    of_loadings = only(((kernel.gamma - 1) * jnp.log1p(change / loadings)).T).sum(axis=0)
    gain = (paths.log_terms(moved) - paths.log_terms(path) - growth).sum(axis=0)
    gain += of_loadings + (kernel._real_columns.count - 1) * stretch
    of_terms = shift * (coefficients + shift / 2) / kernel.seasons.deviations[:, None] ** 2
    gain -= (of_terms + swelling).sum(axis=0)
    # A negative score or loading gives NaN, and is refused.
    kept = gain + gain[partner] > jnp.log1p(-jnp.where(gives, hurdles, hurdles[partner]))
    loadings = jnp.where(kept[:, None], loadings + change, loadings)
    return moved.where(kept, path), loadings, jnp.where(kept, coefficients + shift, coefficients)
