"""Figure 5 on a stream: the expected tokens of each word are a running average over blocks."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from nbmf_zoo.core.sites import Sites
from nbmf_zoo.inference.base.registry import register
from nbmf_zoo.inference.base.stochastic import Running, Stochastic, blend
from nbmf_zoo.inference.cpu.callback import BACKENDS
from nbmf_zoo.inference.kernels.counts.allocation import Tally
from nbmf_zoo.inference.kernels.counts.vb import GammaPoissonVb, MultinomialVb, VbState
from nbmf_zoo.models import DirichletMultinomial, GammaPoisson


class Topics(NamedTuple):
    """The `words` are the best for these `tokens` and this `cost`."""

    words: Float[Array, "columns rank"]
    hyper: Sites
    tokens: Float[Array, "columns rank"]
    cost: Float[Array, "#columns rank"]


class StochasticComponents(Stochastic[Topics]):
    backends = BACKENDS

    def first(self, key: PRNGKeyArray, start: Sites) -> Topics:
        state = self.vb.init(key, start)
        return Topics(state.words, state.hyper, state.tally.words, self.vb.word_cost(state))

    def infer(self, key: PRNGKeyArray, shared: Topics) -> VbState:
        """From even weights, since a sparse prior would hold a row wherever it started."""
        vb, words = self.vb, shared.words

        def tokens(weights: Array) -> Array:
            return vb.expect(weights, words, by_word=False, logs=False)[0].rows

        def update(_: Any, counts: Array) -> Array:
            return tokens(jnp.exp(vb.log_weights(state._replace(counts=counts))))

        counts = tokens(jnp.ones((self.data.shape[0], self.model.rank)))
        state = VbState(counts, vb.row_exposure(words), words, shared.hyper, Tally(counts, words))
        return state._replace(counts=lax.fori_loop(0, self.row_iterations, update, counts))

    def learn(
        self, key: PRNGKeyArray, state: Running, inferred: VbState, rate: Array
    ) -> tuple[Topics, Float[Array, ""]]:
        vb, (inferred, bound) = self.vb, self.vb.share_tokens(inferred)
        found = vb.fit_hyper(inferred), inferred.tally.words, vb.word_cost(inferred)
        hyper, tokens, cost = blend(tuple(state.shared[1:]), found, rate)
        words = vb.best_words(tokens + vb.word_prior(hyper), cost)
        return Topics(words, hyper, tokens, cost), bound


@register(GammaPoisson, "stochastic_vb")
class StochasticGammaPoisson(StochasticComponents):
    batch = GammaPoissonVb


@register(DirichletMultinomial, "stochastic_vb")
class StochasticMultinomial(StochasticComponents):
    batch = MultinomialVb
