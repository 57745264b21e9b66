"""Starting values for the Bayesian methods, from a short run of EM."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, Int8, PRNGKeyArray

from nbmf_zoo.core.sites import Sites
from nbmf_zoo.distributions import inside_unit_interval
from nbmf_zoo.encoded.components import Components
from nbmf_zoo.inference.base.contract import State
from nbmf_zoo.inference.kernels.binary.aspects import (
    AspectKernel,
    Counts,
    jittered,
    outcome_probabilities,
    shares,
    without_spares,
)
from nbmf_zoo.inference.kernels.binary.responsibilities import expect, expected_counts

_ITERATIONS = 100
_MOST_COMPONENTS = 30

# The scores and the outcomes.
Factors = tuple[Float[Array, "rows rank"], Float[Array, "columns rank 2"]]


class EmStarted(AspectKernel[State]):
    """A kernel that starts from EM, or from the consensus of several runs of it."""

    def start(self, key: PRNGKeyArray) -> Sites:
        return _fitted(self, self.random_start(key))

    def short_run(self, key: PRNGKeyArray) -> Float[Array, "used columns"]:
        return _fitted(self, self.random_start(key))["loadings"][_used(self)]

    def start_from(self, key: PRNGKeyArray, loadings: Float[Array, "used columns"]) -> Sites:
        start = self.random_start(key)
        found = start["loadings"].at[_used(self)].set(inside_unit_interval(loadings))
        return _fitted(self, {**start, "loadings": found})


def _used(kernel: AspectKernel) -> slice:
    """Return the components that EM fits: all if some are named, and else a moderate number."""
    return slice(None if "component" in kernel.model.traits.labels else _MOST_COMPONENTS)


def _fitted(kernel: AspectKernel, start: Sites) -> Sites:
    """Return the sites of an EM fit with a moderate number of components, the rest left empty.

    From a random start over very many components, the rows settle on different ones and never find
    each other. From too few, a sampler is slow to open more, since components die more easily than
    they are born.
    """
    scores, outcomes, priors = kernel.unpack(start)
    used = _used(kernel)
    few_scores, few_outcomes = smoothed_em(
        lambda *factors: expect(kernel, *factors)[0],
        shares(scores[:, used]),
        outcomes[:, used],
        None if "scores" in kernel.known else priors.rows[used],
        None if "loadings" in kernel.known else priors.outcomes[used],
    )
    scores = jnp.zeros_like(scores).at[:, used].set(few_scores)
    return kernel.pack(scores, outcomes.at[:, used].set(few_outcomes), priors)


def dir_dir_start(
    key: PRNGKeyArray, cells: Int8[Array, "rows columns"], components: Components
) -> Sites:
    """Return starting factors for `DirDir`: an EM fit of Beta-Dir with each column normalised.

    Components beyond those that EM fits get no scores. They share what a column's loadings lack of
    a sum of 1, or a small weight where the loadings lack nothing.
    """

    def counted(*factors: Array) -> Counts:
        return without_spares(expected_counts(cells, *factors)[0], components)

    rank = components.width
    used = min(rank, _MOST_COMPONENTS)
    start = jittered(key, cells.shape, used)
    outcomes = outcome_probabilities(start["loadings"])
    prior = components.only(jnp.ones(used) / components.count)
    scores, outcomes = smoothed_em(counted, start["scores"], outcomes, prior, 0.5)
    few = components.only(outcomes[..., 1])
    spare = jnp.maximum(1 - few.sum(axis=1, keepdims=True), 0.05) / max(rank - used, 1)
    loadings = jnp.concatenate([few, jnp.repeat(spare, rank - used, axis=1)], axis=1)
    return {"scores": jnp.pad(scores, [(0, 0), (0, rank - used)]), "loadings": shares(loadings).T}


def smoothed_em(
    counted: Callable[[Array, Array], Counts],
    scores: Float[Array, "rows rank"],
    outcomes: Float[Array, "columns rank 2"],
    row_prior: Float[Array, " rank"] | float | None,
    outcome_prior: Float[Array, "rank 2"] | float | None,
) -> Factors:
    """Return the scores and outcomes after a fixed number of EM steps with pseudo-counts.

    `counted` returns the expected counts under some scores and outcomes. The priors are the
    pseudo-counts, and a factor whose prior is `None` does not move.
    """

    def iteration(_: Int[Array, ""], factors: Factors) -> Factors:
        counts = counted(*factors)
        return (
            factors[0] if row_prior is None else shares(counts.rows + row_prior),
            factors[1] if outcome_prior is None else shares(counts.outcomes + outcome_prior),
        )

    return lax.fori_loop(0, _ITERATIONS, iteration, (scores, outcomes))
