"""Variational Bayes (Figure 5): a distribution for the scores, a point for the loadings."""

from abc import abstractmethod
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import digamma
from jaxtyping import Array, Float, PRNGKeyArray

from nbmf_zoo.distributions._gamma import sample_dirichlet, sample_gamma
from nbmf_zoo.distributions._special import log_gamma_ratio
from nbmf_zoo.inference._concentrations import (
    fit_concentration,
    log_evidence,
    log_hyperprior,
    rising_change,
)
from nbmf_zoo.inference._contract import Kernel, Optimiser
from nbmf_zoo.inference._counts.allocation import Tally, draw_tally
from nbmf_zoo.inference._counts.components import ComponentKernel
from nbmf_zoo.inference._counts.simplex import best_on_simplex
from nbmf_zoo.inference._registry import register
from nbmf_zoo.models import DirichletMultinomial, GammaPoisson
from nbmf_zoo.models._cells import Sites

_GAMMA_ITERATIONS = 40


class VbState(NamedTuple):
    """q(scores) has the shapes `alpha + counts`; q(tokens) gives `tally`."""

    counts: Float[Array, "rows rank"]
    exposure: Float[Array, "#rows rank"]
    words: Float[Array, "columns rank"]
    hyper: Sites
    tally: Tally


class Variational(ComponentKernel[VbState], Optimiser[VbState]):
    """The objective is the bound of Eq 16 or 19 plus `sum(gamma * log(loadings))`, which Eq 15
    maximises, plus the log hyperprior of a learned alpha or beta.

    A gamma that is left out is fitted once, to a draw of the tokens at the start: fitted to a point
    estimate of the loadings, it would grow without end.
    """

    tol: ClassVar[float] = 1e-5

    @abstractmethod
    def fit_hyper(self, state: VbState) -> Sites:
        """Hyperparameters that raise the bound, with q(scores) following them."""

    @abstractmethod
    def expected_log(self, state: VbState) -> Float[Array, "rows rank"]:
        """Eq 14 or 18."""

    @abstractmethod
    def mean(self, state: VbState) -> Float[Array, "rows rank"]:
        """That of q(scores)."""

    @abstractmethod
    def log_normaliser(self, state: VbState) -> Float[Array, ""]:
        """The terms of the bound beside the log totals and `-counts * expected_log`."""

    @abstractmethod
    def best_words(self, gain: Array, state: VbState) -> Array:
        """Eq 15."""

    @classmethod
    def for_rows(cls) -> type[Kernel]:
        return cls

    def start(self, key: PRNGKeyArray) -> Sites:
        return self.em_start(key)

    def init(self, key: PRNGKeyArray, start: Sites) -> VbState:
        scores, words, hyper = self.unpack(start)
        if "gamma" in self.learned:
            drawn = draw_tally(key, self.backend, self.data.counts, scores, words)
            hyper["gamma"] = self._fit_gamma(hyper["gamma"], drawn.words)
        tally, _ = self.expect(scores, words, logs=False)
        return VbState(tally.rows, self.row_exposure(words), words, hyper, tally)

    def step(self, key: PRNGKeyArray, state: VbState) -> tuple[VbState, Float[Array, ""]]:
        state = state._replace(counts=state.tally.rows)
        state, bound = state._replace(hyper=self.fit_hyper(state)), jnp.zeros(())
        if "loadings" not in self.known:
            words = self.best_words(state.tally.words + self.word_prior(state.hyper), state)
            state = state._replace(words=words, exposure=self.row_exposure(words))
            bound += (self.word_prior(state.hyper) * jnp.log(words)).sum()
        for name in (name for name in self.learned if name != "gamma"):
            bound += log_hyperprior(self.model.hyperpriors()[name], state.hyper[name]).sum()
        # exp(digamma(0.01)) underflows, so each row's largest weight is scaled to 1.
        logs = self.expected_log(state)
        logs -= logs.max(axis=1, keepdims=True)
        tally, log_totals = self.expect(jnp.exp(logs), state.words)
        bound += log_totals - (state.counts * logs).sum() + self.log_normaliser(state)
        return state._replace(tally=tally), bound

    def estimate(self, state: VbState) -> Sites:
        return self.pack(self.mean(state), state.words, state.hyper)

    def statistics(self, state: VbState) -> Array:
        return state.tally.words

    def _fit_gamma(self, gamma: Array, words: Array) -> Array:
        """Minka's fixed point for a symmetric Dirichlet."""
        prior, sizes = self.model.hyperpriors()["gamma"], self.groups.sum(jnp.ones(len(words)))
        totals = self.groups.sum(words.T)

        def iteration(_: Array, gamma: Array) -> Array:
            tables = gamma * jnp.where(words > 0, digamma(gamma + words) - digamma(gamma), 0).sum()
            exposure = (sizes * (digamma(sizes * gamma + totals) - digamma(sizes * gamma))).sum()
            return (prior.concentration + tables) / (prior.rate + exposure)

        return lax.fori_loop(0, _GAMMA_ITERATIONS, iteration, gamma)


@register(GammaPoisson, "vb")
class GammaPoissonVb(Variational):
    def fit_hyper(self, state: VbState) -> Sites:
        """A fixed-point step for each, kept only for the components where it raises the bound."""
        hyper, priors, counts = dict(state.hyper), self.model.hyperpriors(), state.counts
        alpha, beta = hyper["alpha"], hyper["beta"]
        if "alpha" in self.learned:
            tables = alpha * (digamma(alpha + counts) - digamma(alpha)).sum(axis=0)
            cost = (jnp.log1p(state.exposure / beta) + 0 * counts).sum(axis=0)
            new = (priors["alpha"].concentration + tables) / (priors["alpha"].rate + cost)
            gain = rising_change(counts, alpha, new) - (new - alpha) * cost
            gain += log_hyperprior(priors["alpha"], new) - log_hyperprior(priors["alpha"], alpha)
            alpha = hyper["alpha"] = jnp.where(gain >= 0, new, alpha)
        if "beta" in self.learned:
            # An EM step, which cannot lower it.
            means = ((alpha + counts) / (beta + state.exposure)).sum(axis=0)
            hyper["beta"] = (priors["beta"].concentration + len(counts) * alpha) / (
                priors["beta"].rate + means
            )
        return hyper

    def expected_log(self, state: VbState) -> Array:
        shape, rate = self._q(state)
        return digamma(shape) - jnp.log(rate)

    def mean(self, state: VbState) -> Array:
        shape, rate = self._q(state)
        return shape / rate

    def log_normaliser(self, state: VbState) -> Array:
        alpha, beta = state.hyper["alpha"], state.hyper["beta"]
        each = log_gamma_ratio(alpha, state.counts) - alpha * jnp.log1p(state.exposure / beta)
        each -= state.counts * jnp.log(beta + state.exposure)
        return each.sum() - self.data.log_factorials.sum()

    def best_words(self, gain: Array, state: VbState) -> Array:
        return best_on_simplex(gain, self.word_exposure(self.mean(state)))

    def draw(self, key: PRNGKeyArray, state: VbState) -> Sites:
        return self.pack(sample_gamma(key, *self._q(state)), state.words, state.hyper)

    def _q(self, state: VbState) -> tuple[Array, Array]:
        return state.hyper["alpha"] + state.counts, state.hyper["beta"] + state.exposure


@register(DirichletMultinomial, "vb")
class MultinomialVb(Variational):
    def fit_hyper(self, state: VbState) -> Sites:
        if "alpha" not in self.learned:
            return state.hyper
        prior = self.model.hyperpriors()["alpha"]
        return {
            **state.hyper,
            "alpha": fit_concentration(state.hyper["alpha"], state.counts, prior),
        }

    def expected_log(self, state: VbState) -> Array:
        """Up to a constant in each row, which cancels in the bound."""
        return digamma(state.hyper["alpha"] + state.counts)

    def mean(self, state: VbState) -> Array:
        shapes = state.hyper["alpha"] + state.counts
        return shapes / shapes.sum(axis=1, keepdims=True)

    def log_normaliser(self, state: VbState) -> Array:
        return (
            log_evidence(state.counts, state.hyper["alpha"])
            + self.model.log_orders(self.data).sum()
        )

    def best_words(self, gain: Array, state: VbState) -> Array:
        return self.normalised(gain)

    def draw(self, key: PRNGKeyArray, state: VbState) -> Sites:
        scores = sample_dirichlet(key, state.hyper["alpha"] + state.counts)
        return self.pack(scores, state.words, state.hyper)
