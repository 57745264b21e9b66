"""Variational Bayes for negative binomial counts on a stream."""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from nbmf_zoo.core.sites import Sites
from nbmf_zoo.inference.base.registry import register
from nbmf_zoo.inference.kernels.counts.dispersed.vb import Ascent, NegBinomialVb
from nbmf_zoo.inference.kernels.counts.stochastic import StochasticComponents, Topics
from nbmf_zoo.inference.kernels.counts.vb import GammaPoissonVb, VbState
from nbmf_zoo.models import NegBinomialNMF


@register(NegBinomialNMF, "stochastic_vb")
class StochasticNegBinomial(StochasticComponents):
    """The running averages are those of the two sides of `NegBinomialVb`'s update."""

    batch = NegBinomialVb

    @property
    def plain(self) -> GammaPoissonVb:
        return self.vb.poisson

    def first(self, key: PRNGKeyArray, start: Sites) -> Topics:
        """Give each column a cost of its own, as this noise does."""
        found = super().first(key, start)
        return found._replace(cost=found.cost + 0 * found.words)

    def infer(self, key: PRNGKeyArray, shared: Topics) -> Any:
        """Fit the rows under Poisson noise, which is cheap, and then make half as many updates."""
        held = self.vb.replace(fixed=shared.hyper | {"loadings": shared.words.T})
        first = super().infer(key, shared)
        first = first._replace(exposure=first.exposure + 0 * first.counts)
        count = -(-self.row_iterations // 2)
        last = lax.fori_loop(0, count, lambda _, now: held.updated(now)[0].aim, first)
        return Ascent(last, jnp.zeros(()), last, jnp.ones(()))

    def of_block(self, inferred: Any) -> tuple[VbState, Topics, Float[Array, ""]]:
        held = {n: inferred.now.hyper[n] for n in self.vb.regressions}
        found, tokens, cost = self.vb.replace(fixed=self.fixed | held).updated(inferred.now)
        return found.now, Topics(found.now.words, found.aim.hyper, tokens, cost), found.bound
