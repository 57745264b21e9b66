"""Variational Bayes (Figure 5) on a stream, with a running average of each word's tokens."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from nbmf_zoo.core.sites import Sites
from nbmf_zoo.encoded.rows import Rows
from nbmf_zoo.inference.base.registry import register
from nbmf_zoo.inference.base.stochastic import Running, Stochastic, blend
from nbmf_zoo.inference.cpu.callback import BACKENDS
from nbmf_zoo.inference.kernels.counts.allocation import Tally
from nbmf_zoo.inference.kernels.counts.components import refusing_regressions
from nbmf_zoo.inference.kernels.counts.vb import GammaPoissonVb, MultinomialVb, VbState
from nbmf_zoo.models import DirichletMultinomial, GammaPoisson, Model


class Topics(NamedTuple):
    """What the blocks share. `partial_fit` keeps it from one call to the next.

    Attributes:
        words: The loadings transposed. Unless held, they are the best for `tokens` and `cost`.
        hyper: The hyperparameters.
        tokens: The running average of each word's expected tokens, scaled to the whole data.
        cost: The running average of `Variational.word_cost`.
    """

    words: Float[Array, "columns rank"]
    hyper: Sites
    tokens: Float[Array, "columns rank"]
    cost: Float[Array, "#columns rank"]


class StochasticComponents(
    Stochastic[Topics], backends=BACKENDS, takes_extras=True, cell_facts=("exposure",)
):
    """A step infers a block's rows, blends their statistics into `Topics`, and applies Eq 15."""

    @classmethod
    def predicts_from_means(cls, model: Model) -> bool:
        return True

    @classmethod
    def refuses(cls, model: Model) -> str | None:
        return refusing_regressions(model) or super().refuses(model)

    def on(self, rows: Rows) -> Self:
        """Never prune on a block, since a component that it can spare may be needed by another.

        Nor does a block draw loadings, which would cost more than all the rest of its draws.
        """
        return self.replace(vb=self.vb.replace(part=rows, deep=False, draws_words=False))

    def first(self, key: PRNGKeyArray, start: Sites) -> Topics:
        state = self.vb.init(key, start)
        return Topics(state.words, state.hyper, state.tally.words, self.vb.word_cost(state))

    def infer(self, key: PRNGKeyArray, shared: Topics) -> VbState:
        """Return a state of `vb` in which the block's rows have been fitted to the shared words.

        Rows start from even weights, since a sparse prior would hold a row wherever it started.
        """
        vb, words = self.vb, shared.words

        def tokens(weights: Float[Array, "rows rank"]) -> Float[Array, "rows rank"]:
            return vb.expect(weights, words, by_word=False, logs=False)[0].rows

        def update(
            _: Int[Array, ""], counts: Float[Array, "rows rank"]
        ) -> Float[Array, "rows rank"]:
            return tokens(jnp.exp(vb.log_weights(state._replace(counts=counts))))

        counts = tokens(jnp.ones((self.data.shape[0], self.model.rank)))
        state = VbState(
            counts, vb.row_exposure(words, shared.hyper), words, shared.hyper, Tally(counts, words)
        )
        counts = lax.fori_loop(0, self.row_iterations, update, counts)
        return state._replace(counts=counts, tally=Tally(counts, words))

    def learn(
        self, key: PRNGKeyArray, state: Running, inferred: VbState, rate: Float[Array, ""]
    ) -> tuple[Topics, Float[Array, ""]]:
        vb, (inferred, bound) = self.vb, self.vb.share_tokens(inferred)
        found = vb.fit_hyper(inferred), inferred.tally.words, vb.word_cost(inferred)
        hyper, tokens, cost = blend(tuple(state.shared[1:]), found, rate)
        words = state.shared.words
        if "loadings" not in self.fixed:
            words = vb.unpadded(vb.best_words(tokens + vb.word_prior(hyper), cost))
        return Topics(words, hyper, tokens, cost), bound


@register(GammaPoisson, "stochastic_vb")
class StochasticGammaPoisson(StochasticComponents):
    """Stochastic variational Bayes with Gamma scores."""

    batch = GammaPoissonVb


@register(DirichletMultinomial, "stochastic_vb")
class StochasticMultinomial(StochasticComponents):
    """Stochastic variational Bayes with Dirichlet scores."""

    batch = MultinomialVb
