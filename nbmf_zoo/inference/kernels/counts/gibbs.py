"""Direct Gibbs sampling (Figure 6). Its cost follows the cells, however large their counts."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from nbmf_zoo.core.sites import Sites
from nbmf_zoo.inference.base.contract import Bridge
from nbmf_zoo.inference.base.registry import register
from nbmf_zoo.inference.kernels.counts.allocation import GIVEN, POSITIVE, Tally, draw_tally
from nbmf_zoo.inference.kernels.counts.dilution import dilution_bridge
from nbmf_zoo.inference.kernels.counts.row_priors import DirichletRows, GammaRows, SpikeGammaRows
from nbmf_zoo.inference.kernels.counts.sampler import TallySampler
from nbmf_zoo.models import (
    BernoulliPoisson,
    ConditionalGammaPoisson,
    DirichletMultinomial,
    GammaPoisson,
)


class GibbsState(NamedTuple):
    """The tokens are drawn last, given the factors."""

    scores: Float[Array, "rows rank"]
    words: Float[Array, "columns rank"]
    hyper: Sites
    tally: Tally
    imputed: Tally | None


class DirectGibbs(TallySampler[GibbsState]):
    cell_count: ClassVar[int] = GIVEN

    def init(self, key: PRNGKeyArray, start: Sites) -> GibbsState:
        return self._with_tokens(key, *self.unpack(start))

    def step(self, key: PRNGKeyArray, state: GibbsState) -> GibbsState:
        hyper_key, factor_key, token_key = jax.random.split(key, 3)
        state = state._replace(hyper=self.resample_hyper(hyper_key, state))
        return self._with_tokens(token_key, *self.draw_factors(factor_key, state), state.hyper)

    def draw(self, key: PRNGKeyArray, state: GibbsState) -> Sites:
        if "loadings" in self.known:
            return self.mean_scores(state)
        return self.pack(state.scores, state.words, state.hyper)

    def bridge(self) -> Bridge:
        return dilution_bridge(self, GibbsState)

    def of_token(self, rates: Array) -> Array:
        """What each unit of a cell's value adds to the log likelihood."""
        return jnp.log(rates)

    def _with_tokens(
        self, key: PRNGKeyArray, scores: Array, words: Array, hyper: Sites
    ) -> GibbsState:
        key, missing_key = jax.random.split(self.rows.key(key))
        tally = draw_tally(key, self.backend, self.data.counts, scores, words, self.cell_count)
        imputed = self.impute(missing_key, scores, words)
        return GibbsState(scores, words, hyper, self.joined(tally), imputed)


@register(GammaPoisson, "gibbs")
class GammaPoissonGibbs(DirectGibbs):
    splits = True

    row_prior = GammaRows


@register(ConditionalGammaPoisson, "gibbs")
class ConditionalGibbs(DirectGibbs):
    splits = True

    row_prior = SpikeGammaRows


@register(DirichletMultinomial, "gibbs")
class MultinomialGibbs(DirectGibbs):
    splits = True

    row_prior = DirichletRows


@register(BernoulliPoisson, "gibbs")
class BernoulliPoissonGibbs(DirectGibbs):
    """Behind each one lies a Poisson count that is not zero (Eqs 9 and 10 of Lumbreras et al.)."""

    splits = True

    row_prior = GammaRows
    cell_count = POSITIVE

    def log_likelihood(self, sites: Sites) -> Float[Array, ""]:
        own = {**sites, "scores": self.rows.only(sites["scores"])}
        return self.rows.total(self.model.log_likelihood(own, self.data))

    def of_token(self, rates: Array) -> Array:
        """The log odds of a one."""
        return rates + jnp.log(-jnp.expm1(-rates))
