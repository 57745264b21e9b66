"""Maximum likelihood by EM: the Aspect Bernoulli model of Bingham, Kabán and Fortelius (2009)."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from nbmf_zoo.core.sites import Sites
from nbmf_zoo.distributions import inside_unit_interval
from nbmf_zoo.inference.base.contract import Optimiser
from nbmf_zoo.inference.base.registry import register
from nbmf_zoo.inference.kernels.binary.aspects import AspectKernel, Counts, shares
from nbmf_zoo.inference.kernels.binary.responsibilities import expect
from nbmf_zoo.models import BetaDir, DirBeta


class EmState(NamedTuple):
    """The two factors, and the expected counts under them, from which the next step starts."""

    scores: Float[Array, "rows rank"]
    outcomes: Float[Array, "columns rank 2"]
    counts: Counts


@register(BetaDir, "ml")
@register(DirBeta, "ml")
class AspectBernoulli(AspectKernel[EmState], Optimiser[EmState], reads_bits=True):
    """EM for the two factors. The objective is the log likelihood, and the priors play no part.

    A step sets each factor that is not held to the shares of its expected counts (the M step), and
    then shares the cells among the components again (the E step).
    """

    splits = _pads = True

    def init(self, key: PRNGKeyArray, start: Sites) -> EmState:
        scores, outcomes, _ = self.unpack(start)
        return EmState(scores, outcomes, expect(self, scores, outcomes)[0])

    def step(self, key: PRNGKeyArray, state: EmState) -> tuple[EmState, Float[Array, ""]]:
        scores, outcomes, counts = state
        if "scores" not in self.known:
            scores = _frequencies(counts.rows)
        if "loadings" not in self.known:
            outcomes = _frequencies(counts.outcomes)
        counts, log_likelihood = expect(self, scores, outcomes)
        return EmState(scores, outcomes, counts), log_likelihood

    def estimate(self, state: EmState) -> Sites:
        return self.pack(
            inside_unit_interval(state.scores), inside_unit_interval(state.outcomes), None
        )


def _frequencies(counts: Float[Array, "*batch k"]) -> Float[Array, "*batch k"]:
    """Return the counts as shares along the last axis, which are even where all counts are 0."""
    return shares(counts + jnp.finfo(counts.dtype).tiny)
