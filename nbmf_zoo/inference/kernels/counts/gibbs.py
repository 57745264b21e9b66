"""Direct Gibbs sampling (Figure 6). Its cost follows the cells, however large their counts."""

from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from nbmf_zoo.core.sites import Sites
from nbmf_zoo.inference.base.contract import Sampler
from nbmf_zoo.inference.base.offers import Block, Bridge
from nbmf_zoo.inference.base.registry import register
from nbmf_zoo.inference.kernels.counts.allocation import GIVEN, POSITIVE, draw_tally
from nbmf_zoo.inference.kernels.counts.conditionals import Conditionals, GibbsState, Point
from nbmf_zoo.inference.kernels.counts.dilution import dilution_bridge
from nbmf_zoo.inference.kernels.counts.em_start import EmStarted
from nbmf_zoo.inference.kernels.counts.hamiltonian import Factors, sometimes_moved
from nbmf_zoo.inference.kernels.counts.pruning import DeepKernel
from nbmf_zoo.inference.kernels.counts.row_priors import (
    DirichletRows,
    GammaRows,
    RowPrior,
    SpikeGammaRows,
)
from nbmf_zoo.models import (
    BernoulliPoisson,
    ConditionalGammaPoisson,
    DirichletMultinomial,
    GammaPoisson,
)


class DirectGibbs(EmStarted[GibbsState], Sampler[GibbsState]):
    """A step draws the learned hyperparameters, then both factors, and then the tokens.

    Attributes:
        row_prior: The prior of a row's scores, which each model's subclass names.
        cell_count: How a cell's count follows from its value, as `draw_tally` takes it.
    """

    row_prior: ClassVar[type[RowPrior]]
    cell_count: ClassVar[int] = GIVEN

    @property
    def conditionals(self) -> Conditionals:
        """The draws of everything but the tokens."""
        return Conditionals(self, self.row_prior)

    def init(self, key: PRNGKeyArray, start: Sites) -> GibbsState:
        return self._with_tokens(key, *self.unpack(start))

    def step(self, key: PRNGKeyArray, state: GibbsState) -> GibbsState:
        hyper_key, factor_key, token_key, move_key = jax.random.split(key, 4)
        conditionals, (by_row, by_word) = self.conditionals, state.tally
        if self.is_uneven:
            # The loadings cannot be integrated out, so each factor is drawn given the other.
            of_words = partial(self.word_exposure, state.scores, state.hyper)
            point = conditionals.words_given_scores(hyper_key, Point(*state[:3]), by_word, of_words)
            of_rows = self.row_exposure(point.words, point.hyper)
            point = conditionals.scores_given_words(factor_key, point, by_row, of_rows)
        else:
            state = state._replace(hyper=conditionals.resample_hyper(hyper_key, state))
            point = Point(*conditionals.draw_factors(factor_key, state), state.hyper)
        return self._with_tokens(token_key, *self.moved(move_key, point), point.hyper)

    def moved(self, key: PRNGKeyArray, point: Point) -> Factors:
        """Return the scores and the words from which the next tokens are drawn."""
        return point[:2]

    def draw(self, key: PRNGKeyArray, state: GibbsState) -> Sites:
        if self.rows_only:
            return self.conditionals.mean_scores(state)
        return self.pack(state.scores, state.words, state.hyper)

    def blocks(self) -> tuple[Block, ...]:
        return self.conditionals.blocks()

    def bridge(self) -> Bridge:
        return dilution_bridge(self, self.row_prior, self.cell_count, self.of_token)

    def tempering(self) -> Bridge:
        return self.bridge()

    def of_token(self, rates: Float[Array, " entries"]) -> Float[Array, " entries"]:
        """Return what each unit of a cell's value adds to the log likelihood, at these rates."""
        return jnp.log(rates)

    def _with_tokens(
        self,
        key: PRNGKeyArray,
        scores: Float[Array, "rows rank"],
        words: Float[Array, "columns rank"],
        hyper: Sites,
    ) -> GibbsState:
        """Return the state at these factors, with all its tokens drawn given them."""
        key, missing_key = jax.random.split(self.rows.key(key))
        tally = draw_tally(key, self.backend, self.data.counts, scores, words, self.cell_count)
        imputed = self.conditionals.impute(missing_key, scores, words)
        return GibbsState(scores, words, hyper, self.joined(tally), imputed)


class PoissonGibbs(DeepKernel[GibbsState], DirectGibbs):
    """The direct sampler for Poisson counts. If they are deep, it also makes Hamiltonian moves."""

    def moved(self, key: PRNGKeyArray, point: Point) -> Factors:
        return sometimes_moved(jax.random.split(key), self, point.hyper, point[:2])

    def likelihood_gain(self, old: Factors, new: Factors, hyper: Sites) -> Float[Array, ""]:
        """Return the change in the log likelihood, from differences that float32 can hold."""
        multipliers, counts, missing = self.data.multipliers(hyper), self.data.counts, self.missing
        sizes = multipliers.of_rows if multipliers else partial(jnp.sum, axis=0)
        of_rows = (new[0] - old[0]) * sizes(new[1]) + old[0] * sizes(new[1] - old[1])
        of_cells = (counts.values * jnp.log(self.rates(new, hyper) / self.rates(old, hyper))).sum()
        if missing is not None:
            more = self.rates(new, hyper, missing) - self.rates(old, hyper, missing)
            of_cells += (missing.values * more).sum()
        return self.rows.total(of_cells - of_rows.sum())


@register(GammaPoisson, "gibbs")
class GammaPoissonGibbs(PoissonGibbs):
    """The direct sampler with Gamma scores."""

    splits = _pads = _pads_rank = True
    row_prior = GammaRows


@register(ConditionalGammaPoisson, "gibbs")
class ConditionalGibbs(PoissonGibbs):
    """The direct sampler with Gamma scores that may be exactly zero."""

    splits = _pads = _pads_rank = True
    row_prior = SpikeGammaRows


@register(DirichletMultinomial, "gibbs")
class MultinomialGibbs(DirectGibbs):
    """The direct sampler with Dirichlet scores."""

    splits = _pads = _pads_rank = True
    row_prior = DirichletRows


@register(BernoulliPoisson, "gibbs")
class BernoulliPoissonGibbs(DirectGibbs):
    """The direct sampler for binary data (Eqs 9 and 10 of Lumbreras et al.).

    Behind each cell that is 1 lies a Poisson count that is not zero. A step draws that count before
    splitting it.
    """

    splits = _pads = _pads_rank = True
    row_prior = GammaRows
    cell_count = POSITIVE

    def log_likelihood(self, sites: Sites) -> Float[Array, ""]:
        own = {**sites, "scores": self.rows.only(sites["scores"])}
        return self.rows.total(self.model.log_likelihood(own, self.data))

    def of_token(self, rates: Float[Array, " entries"]) -> Float[Array, " entries"]:
        """Return the log odds that a cell is 1."""
        return rates + jnp.log(-jnp.expm1(-rates))
