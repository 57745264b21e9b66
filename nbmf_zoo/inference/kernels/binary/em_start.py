"""A cheap fit from which the Bayesian methods set out."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int8, PRNGKeyArray

from nbmf_zoo.core.sites import Sites
from nbmf_zoo.inference.kernels.binary.aspects import (
    AspectKernel,
    Counts,
    jittered,
    outcome_probabilities,
    shares,
)
from nbmf_zoo.inference.kernels.binary.responsibilities import expected_counts

_ITERATIONS = 100
_MOST_COMPONENTS = 30


def em_start(kernel: AspectKernel, key: PRNGKeyArray) -> Sites:
    """An EM fit with a moderate number of components, the rest left empty.

    From a random start over very many, the rows settle on different ones and never find each
    other. From too few, a sampler is slow to open more, since components die more easily than
    they are born.
    """
    scores, outcomes, priors = kernel.unpack(kernel.random_start(key))
    used = slice(_MOST_COMPONENTS)
    few_scores, few_outcomes = smoothed_em(
        kernel.cells,
        shares(scores[:, used]),
        outcomes[:, used],
        priors.rows[used],
        priors.outcomes[used],
        kernel.joined,
    )
    scores = jnp.zeros_like(scores).at[:, used].set(few_scores)
    return kernel.pack(scores, outcomes.at[:, used].set(few_outcomes), priors)


def dir_dir_start(key: PRNGKeyArray, cells: Int8[Array, "rows columns"], rank: int) -> Sites:
    """A Beta-Dir fit whose loadings are brought onto the simplex; empty components fill it up."""
    used = min(rank, _MOST_COMPONENTS)
    start = jittered(key, cells.shape, used)
    outcomes = outcome_probabilities(start["loadings"])
    scores, outcomes = smoothed_em(cells, start["scores"], outcomes, 1 / rank, 0.5)
    few = outcomes[..., 1]
    spare = jnp.maximum(1 - few.sum(axis=1, keepdims=True), 0.05) / max(rank - used, 1)
    loadings = jnp.concatenate([few, jnp.repeat(spare, rank - used, axis=1)], axis=1)
    return {"scores": jnp.pad(scores, [(0, 0), (0, rank - used)]), "loadings": shares(loadings).T}


def smoothed_em(
    cells: Int8[Array, "rows columns"],
    scores: Float[Array, "rows rank"],
    outcomes: Float[Array, "columns rank 2"],
    row_prior: Array | float | None,
    outcome_prior: Array | float | None,
    joined: Callable[[Counts], Counts] = lambda counts: counts,
) -> tuple[Array, Array]:
    """EM with the priors added as pseudo-counts. A factor that is given no prior does not move."""

    def iteration(_: Array, factors: tuple[Array, Array]) -> tuple[Array, Array]:
        counts = joined(expected_counts(cells, *factors)[0])
        return (
            factors[0] if row_prior is None else shares(counts.rows + row_prior),
            factors[1] if outcome_prior is None else shares(counts.outcomes + outcome_prior),
        )

    return lax.fori_loop(0, _ITERATIONS, iteration, (scores, outcomes))
