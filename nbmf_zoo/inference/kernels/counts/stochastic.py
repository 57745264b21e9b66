"""Variational Bayes (Figure 5) on a stream, with a running average of each word's tokens."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from nbmf_zoo.core.precision import matmul
from nbmf_zoo.core.sites import Sites
from nbmf_zoo.encoded.rows import Rows
from nbmf_zoo.inference.base.registry import register
from nbmf_zoo.inference.base.stochastic import Running, Stochastic, blend
from nbmf_zoo.inference.cpu.callback import BACKENDS
from nbmf_zoo.inference.kernels.counts.allocation import Tally
from nbmf_zoo.inference.kernels.counts.regressions.effects import Effects
from nbmf_zoo.inference.kernels.counts.vb import GammaPoissonVb, MultinomialVb, Variational, VbState
from nbmf_zoo.models import DirichletMultinomial, GammaPoisson, Model


class Topics(NamedTuple):
    """What the blocks share. `partial_fit` keeps it from one call to the next.

    Attributes:
        words: The loadings transposed. Unless held, they are the best for `tokens` and `cost`.
        hyper: The hyperparameters.
        tokens: The running average of each word's expected tokens, scaled to the whole data.
        cost: The running average of `Variational.word_cost`.
        information: The running average of the Fisher information about any effects.
    """

    words: Float[Array, "columns rank"]
    hyper: Sites
    tokens: Float[Array, "columns rank"]
    cost: Float[Array, "#columns rank"]
    information: Float[Array, "columns terms terms"] | None = None


class StochasticComponents(
    Stochastic[Topics], backends=BACKENDS, takes_extras=True, cell_facts=("exposure",)
):
    """A step infers a block's rows, blends their statistics into `Topics`, and applies Eq 15."""

    @classmethod
    def predicts_from_means(cls, model: Model) -> bool:
        return True

    @classmethod
    def refuses(cls, model: Model) -> str | None:
        if getattr(model, "prevalence", None) is not None:
            return "This method takes no prevalence."
        return super().refuses(model)

    @property
    def plain(self) -> Variational:
        """The kernel whose updates fit the rows first."""
        return self.vb

    def on(self, rows: Rows) -> Self:
        """Never prune on a block, since a component that it can spare may be needed by another.

        Nor does a block draw loadings, which would cost more than all the rest of its draws.
        """
        return self.replace(vb=self.vb.replace(part=rows, deep=False, draws_words=False))

    def first(self, key: PRNGKeyArray, start: Sites) -> Topics:
        state = self.plain.init(key, start)
        cost = self.plain.word_cost(state)
        information = self._information(state) if "effects" in self.vb.regressions else None
        return Topics(state.words, state.hyper, state.tally.words, cost, information)

    def infer(self, key: PRNGKeyArray, shared: Topics) -> VbState:
        """Return a state of `vb` in which the block's rows have been fitted to the shared words.

        Rows start from even weights, since a sparse prior would hold a row wherever it started.
        """
        vb, words = self.plain, shared.words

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

    def of_block(self, inferred: VbState) -> tuple[VbState, Topics, Float[Array, ""]]:
        """Return the rows with their tokens shared, the statistics they give, and the bound."""
        now, bound = self.vb.share_tokens(inferred)
        found = self.vb.fit_hyper(now), now.tally.words, self.vb.word_cost(now)
        return now, Topics(now.words, *found), bound

    def learn(
        self, key: PRNGKeyArray, state: Running, inferred: VbState, rate: Float[Array, ""]
    ) -> tuple[Topics, Float[Array, ""]]:
        vb, old, (now, found, bound) = self.plain, state.shared, self.of_block(inferred)
        if "effects" in vb.regressions:
            # A block may lack a whole batch, so its own information would let the prior decide.
            found = found._replace(information=self._information(now))
            root = jnp.linalg.cholesky(blend(old.information, found.information, rate))
            step = Effects(vb, now.hyper).step((vb.mean(now), now.words), root)
            hyper = vb.levelled(now._replace(hyper=found.hyper)).hyper
            found = found._replace(hyper=Effects(vb, hyper).plus(step))
        new = blend(old, found, rate)._replace(words=old.words)
        if "loadings" not in self.fixed:
            gain = new.tokens + vb.word_prior(new.hyper)
            new = new._replace(words=vb.unpadded(vb.best_words(gain, new.cost)))
        return new, bound

    def _information(self, now: VbState) -> Float[Array, "columns terms terms"]:
        root = Effects(self.plain, now.hyper).root((self.plain.mean(now), now.words))
        return matmul(root, root.mT)


@register(GammaPoisson, "stochastic_vb")
class StochasticGammaPoisson(StochasticComponents):
    """Stochastic variational Bayes with Gamma scores."""

    batch = GammaPoissonVb


@register(DirichletMultinomial, "stochastic_vb")
class StochasticMultinomial(StochasticComponents):
    """Stochastic variational Bayes with Dirichlet scores."""

    batch = MultinomialVb
