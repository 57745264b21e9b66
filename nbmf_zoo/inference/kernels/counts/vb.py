"""Variational Bayes (Figure 5): a distribution for the scores, a point for the loadings."""

from abc import abstractmethod
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import digamma, gammaln
from jaxtyping import Array, Float, Int, PRNGKeyArray

from nbmf_zoo.core.sites import Sites
from nbmf_zoo.distributions import log_gamma_ratio, normalised, positive_exp
from nbmf_zoo.inference.base.contract import Optimiser
from nbmf_zoo.inference.base.registry import register
from nbmf_zoo.inference.kernels.counts.allocation import Tally
from nbmf_zoo.inference.kernels.counts.em_start import EmStarted
from nbmf_zoo.inference.kernels.counts.pruning import DeepKernel
from nbmf_zoo.inference.kernels.counts.regressions.effects import Effects
from nbmf_zoo.inference.kernels.counts.regressions.steps import Root, deviations
from nbmf_zoo.inference.kernels.counts.regressions.tilts import Tilts
from nbmf_zoo.inference.kernels.counts.row_priors import DirichletRows, GammaRows, RowPrior
from nbmf_zoo.inference.kernels.counts.simplex import best_on_simplex
from nbmf_zoo.inference.updates.concentrations import (
    fit_concentration,
    log_evidence,
    log_hyperprior,
    rising_change,
)
from nbmf_zoo.models import DirichletMultinomial, GammaPoisson, Model

_GAMMA_ITERATIONS = 40


class VbState(NamedTuple):
    """The variational distributions of the scores and the tokens, and the loadings' estimate.

    Attributes:
        counts: The expected tokens that q(scores) was fitted to. Its shapes are `alpha + counts`.
        exposure: Each row's exposure. A Gamma q(scores) has the rates `beta + exposure`.
        words: The loadings transposed.
        hyper: The hyperparameters, whether given or learned.
        tally: The expected tokens under q(tokens).
        effect_root: Once the state is widened, the root of the precision of any effects.
    """

    counts: Float[Array, "rows rank"]
    exposure: Float[Array, "#rows rank"]
    words: Float[Array, "columns rank"]
    hyper: Sites
    tally: Tally
    effect_root: Root | None = None


class Variational(EmStarted[VbState], Optimiser[VbState]):
    """A step updates q(scores), the hyperparameters, the loadings (Eq 15), and then q(tokens).

    The objective is the bound of Eq 16 or 19 plus `sum(gamma * log(loadings))`, which is what Eq 15
    maximises, plus the log hyperprior of a learned alpha or beta.

    A gamma that is left out is fitted once, to the tokens at the start. Fitted to a point estimate
    of the loadings, it would grow without end. Each search thus has a gamma of its own, so the
    objective then includes the Dirichlet's normaliser, without which the smallest gamma would win.

    The prevalence and the effects are points too, whose log priors are part of the objective. The
    effects' precision keeps the value of the start, which is the same in every search.

    Attributes:
        row_prior: The prior of a row's scores, which each model's subclass names.
        draws_words: Whether the loadings and the effects vary between draws.
    """

    tol: ClassVar[float] = 1e-5
    row_prior: ClassVar[type[RowPrior]]
    draws_words: bool = True

    @classmethod
    def predicts_from_means(cls, model: Model) -> bool:
        return True

    @abstractmethod
    def fit_hyper(self, state: VbState) -> Sites:
        """Return hyperparameters that raise the bound, given that q(scores) follows them."""

    @abstractmethod
    def expected_log(self, state: VbState) -> Float[Array, "rows rank"]:
        """Return the mean of log(scores) under q (Eq 14 or 18)."""

    @abstractmethod
    def mean(self, state: VbState) -> Float[Array, "rows rank"]:
        """Return the mean of the scores under q."""

    @abstractmethod
    def log_normaliser(self, state: VbState) -> Float[Array, ""]:
        """Return the bound, less the tokens' log total weights and `-counts * expected_log`."""

    @abstractmethod
    def word_cost(self, state: VbState) -> Float[Array, "#columns rank"]:
        """Return the coefficient of each loading in the expected number of observed tokens."""

    @abstractmethod
    def best_words(
        self, gain: Float[Array, "columns rank"], cost: Float[Array, "#columns rank"]
    ) -> Float[Array, "columns rank"]:
        """Return the words that maximise `sum(gain * log(words) - cost * words)` (Eq 15)."""

    def init(self, key: PRNGKeyArray, start: Sites) -> VbState:
        scores, words, hyper = self.unpack(start)
        tally, _ = self.expect(scores, words, logs=False)
        if "gamma" in self.learned:
            hyper["gamma"] = self._fit_gamma(hyper["gamma"], self.inferred(tally.words))
        return VbState(tally.rows, self.row_exposure(words, hyper), words, hyper, tally)

    def step(self, key: PRNGKeyArray, state: VbState) -> tuple[VbState, Float[Array, ""]]:
        state = state._replace(counts=state.tally.rows)
        state = state._replace(hyper=self.of_rows(state))
        if "loadings" not in self.known:
            gain = state.tally.words + self.word_prior(state.hyper)
            state = state._replace(
                words=self.unpadded(self.best_words(gain, self.word_cost(state)))
            )
        if "effects" in self.regressions:
            hyper = Effects(self, state.hyper).ascent((self.mean(state), state.words))
            state = state._replace(hyper=hyper)
        if "loadings" not in self.known or "effects" in self.regressions:
            state = state._replace(exposure=self.row_exposure(state.words, state.hyper))
        return self.share_tokens(self.levelled(state))

    def prior(self, state: VbState) -> RowPrior:
        """Return the prior of each row's scores."""
        return self.row_prior(state.hyper, state.exposure, self.tilt(state.hyper))

    def of_rows(self, state: VbState) -> Sites:
        """Return `hyper` after `fit_hyper`, and then a step of any prevalence."""
        hyper = self.without_spares(self.fit_hyper(state))
        if "prevalence" not in self.regressions:
            return hyper
        prior = self.prior(state._replace(hyper=hyper))
        step = Tilts.of_prevalence(self, hyper).ascent(prior, state.counts)
        return hyper | {"prevalence": hyper["prevalence"] + step.T}

    def levelled(self, state: VbState) -> VbState:
        """Return the state after a step of the level of any effects, which q(scores) follows."""
        if "effects" not in self.regressions:
            return state
        level = (effects := Effects(self, state.hyper)).level
        step = level.ascent(self.prior(state), state.counts)
        exposure = state.exposure * jnp.exp(level.change(step))
        return state._replace(hyper=effects.plus(step), exposure=exposure)

    def log_weights(self, state: VbState) -> Float[Array, "rows rank"]:
        """Return `expected_log`, shifted so that each row's largest entry is 0.

        Without the shift, a weight such as exp(digamma(0.01)) would underflow.
        """
        logs = self.expected_log(state)
        return logs - logs.max(axis=1, keepdims=True)

    def share_tokens(self, state: VbState) -> tuple[VbState, Float[Array, ""]]:
        """Return the state with the best q(tokens), and the objective there."""
        logs, components = self.log_weights(state), self._components
        tally, bound = self.expect(jnp.exp(logs), state.words)
        bound += self.log_normaliser(state) - self.rows.total((state.counts * logs).sum())
        if "loadings" not in self.known:
            prior = self.word_prior(state.hyper)
            each = (prior * jnp.log(state.words)).sum(axis=0)
            if "gamma" in self.learned:
                each += gammaln(self.groups.sum(prior.T)).sum(axis=1)
                each -= self._real_columns.sum(gammaln(prior))
            bound += self.inferred(each).sum()
        for name in (name for name in self.learned if name != "gamma"):
            each = log_hyperprior(self.model.hyperpriors()[name], state.hyper[name])
            bound += components.only(each).sum() if each.ndim else each
        if "prevalence" in self.regressions:
            bound += Tilts.of_prevalence(self, state.hyper).log_prior().sum()
        if "effects" in self.regressions:
            bound += Effects(self, state.hyper).log_prior()
        return state._replace(tally=tally), bound

    def estimate(self, state: VbState) -> Sites:
        return self.pack(self.mean(state), state.words, state.hyper)

    def widened(self, key: PRNGKeyArray, state: VbState, shares: Array | float = 1.0) -> VbState:
        """Return the state with a tally of the tokens that are known to be a component's own.

        The mean field takes each token's component as known. A token that belongs to a component
        with the chance r holds only r² of the information about it. Under more noise than
        Poisson's, only these `shares` of the counts are informative.
        """
        factors = self.mean(state), state.words
        root = (
            Effects(self, state.hyper).root(factors)
            if self.draws_words and "effects" in self.regressions
            else None
        )
        return state._replace(tally=self.informative(factors, shares), effect_root=root)

    def draw(self, key: PRNGKeyArray, state: VbState) -> Sites:
        """Return the estimates times Gamma noise of mean 1, whose shapes are the state's tally.

        The loadings have no q, and so get the Dirichlet that they would have given those tokens.
        The prevalence and the effects get the normal noise of Laplace's method.
        """
        of_scores = state.tally.rows + self.prior(state).shapes
        of_words = state.tally.words + self.word_prior(state.hyper)
        are_drawn = self.draws_words and "loadings" not in self.known
        shapes = [self._real_columns.only(of_words, 1)] if are_drawn else []
        logs, *word_logs = self.rows.log_gammas(key, [of_scores], shapes)
        logs += jnp.log(self.mean(state)) - jnp.log(of_scores)
        scores, words = (
            normalised(logs) if self.model.per_token else positive_exp(logs),
            state.words,
        )
        if shapes:
            words = self.normalised(words * positive_exp(word_logs[0] - jnp.log(shapes[0])))
        hyper, keys = dict(state.hyper), [jax.random.fold_in(key, 2**20 + n) for n in range(3)]
        if "prevalence" in self.regressions:
            root = Tilts.of_prevalence(self, hyper).root(self.prior(state), state.counts)
            hyper["prevalence"] += deviations(keys[0], root).T
        if state.effect_root is not None:
            level = (effects := Effects(self, hyper)).level
            shared = deviations(keys[1], level.root(self.prior(state), state.counts))
            hyper = effects.plus(shared + deviations(keys[2], state.effect_root))
            scores *= jnp.exp(-level.change(shared))
        return self.pack(scores, words, hyper)

    def _fit_gamma(
        self, gamma: Float[Array, ""], words: Float[Array, "columns rank"]
    ) -> Float[Array, ""]:
        """Fit gamma to the expected tokens by word, by Minka's fixed point for a Dirichlet.

        The fixed point needs whole counts. So an expected count stands for a binomial share of its
        word's tokens, which is taken to be either zero or its mean given that it is not zero.
        """
        tokens = words.sum(axis=1, keepdims=True)
        shares = jnp.minimum(words / jnp.maximum(tokens, 1), 1)
        occupied = -jnp.expm1(jnp.maximum(tokens, 1) * jnp.log1p(-shares))
        counts = jnp.where(occupied > 0, words / occupied, 1)
        prior, sizes = self.model.hyperpriors()["gamma"], self.group_sizes
        totals = self.groups.sum(words.T)

        def iteration(_: Int[Array, ""], gamma: Float[Array, ""]) -> Float[Array, ""]:
            tables = gamma * (occupied * (digamma(gamma + counts) - digamma(gamma))).sum()
            exposure = (sizes * (digamma(sizes * gamma + totals) - digamma(sizes * gamma))).sum()
            return (prior.concentration + tables) / (prior.rate + exposure)

        return lax.fori_loop(0, _GAMMA_ITERATIONS, iteration, gamma)


@register(GammaPoisson, "vb")
class GammaPoissonVb(DeepKernel[VbState], Variational):
    """Variational Bayes with a Gamma q(scores) (Eqs 14 to 16)."""

    splits = _pads = _pads_rank = True
    row_prior = GammaRows

    def fit_hyper(self, state: VbState) -> Sites:
        """Make a fixed-point step on alpha and on beta, where it does not lower the bound."""
        hyper, priors, counts = dict(state.hyper), self.model.hyperpriors(), state.counts
        alpha, beta, rows = hyper["alpha"], hyper["beta"], self.rows
        exposure = state.exposure * self.tilt(hyper)
        if "alpha" in self.learned:
            tables = alpha * rows.sum(digamma(alpha + counts) - digamma(alpha))
            cost = rows.sum(jnp.log1p(exposure / beta) + 0 * counts)
            new = (priors["alpha"].concentration + tables) / (priors["alpha"].rate + cost)
            gain = rows.total(rising_change(counts, alpha, new)) - (new - alpha) * cost
            gain += log_hyperprior(priors["alpha"], new) - log_hyperprior(priors["alpha"], alpha)
            alpha = hyper["alpha"] = jnp.where(gain >= 0, new, alpha)
        if "beta" in self.learned:
            # This is an EM step, so it cannot lower the bound.
            means = rows.sum((alpha + counts) / (beta + exposure))
            hyper["beta"] = (priors["beta"].concentration + rows.count * alpha) / (
                priors["beta"].rate + means
            )
        return hyper

    def expected_log(self, state: VbState) -> Float[Array, "rows rank"]:
        shape, rate = self._q(state)
        return digamma(shape) - jnp.log(rate)

    def mean(self, state: VbState) -> Float[Array, "rows rank"]:
        shape, rate = self._q(state)
        return shape / rate

    def log_normaliser(self, state: VbState) -> Float[Array, ""]:
        alpha, beta = state.hyper["alpha"], self.by_row(state.hyper)["beta"]
        each = log_gamma_ratio(alpha, state.counts) - alpha * jnp.log1p(state.exposure / beta)
        each -= state.counts * jnp.log(beta + state.exposure)
        return self.rows.sum(each).sum() + self.count_terms(state.hyper)

    def word_cost(self, state: VbState) -> Float[Array, "#columns rank"]:
        return self.word_exposure(self.mean(state), state.hyper)

    def best_words(
        self, gain: Float[Array, "columns rank"], cost: Float[Array, "#columns rank"]
    ) -> Float[Array, "columns rank"]:
        return best_on_simplex(gain, cost)

    def _q(self, state: VbState) -> tuple[Float[Array, "rows rank"], Float[Array, "#rows rank"]]:
        """Return the shapes and the rates of q(scores)."""
        return state.hyper["alpha"] + state.counts, self.by_row(state.hyper)[
            "beta"
        ] + state.exposure


@register(DirichletMultinomial, "vb")
class MultinomialVb(Variational):
    """Variational Bayes with a Dirichlet q(scores) (Eqs 18 and 19)."""

    splits = _pads = _pads_rank = True
    row_prior = DirichletRows

    def fit_hyper(self, state: VbState) -> Sites:
        if "alpha" not in self.learned:
            return state.hyper
        prior, real = self.model.hyperpriors()["alpha"], self._components.real
        learning = prior, real, self.rows.total, self.tilt(state.hyper)
        alpha = fit_concentration(state.hyper["alpha"], state.counts, *learning)
        return {**state.hyper, "alpha": alpha}

    def expected_log(self, state: VbState) -> Float[Array, "rows rank"]:
        """Return Eq 18 up to a constant in each row, which cancels in the bound."""
        return digamma(self.prior(state).shapes + state.counts)

    def mean(self, state: VbState) -> Float[Array, "rows rank"]:
        shapes = self.prior(state).shapes + state.counts
        return shapes / shapes.sum(axis=1, keepdims=True)

    def log_normaliser(self, state: VbState) -> Float[Array, ""]:
        orders = self.model.log_orders(self.data).sum()
        return self.rows.total(log_evidence(state.counts, self.prior(state).shapes) + orders)

    def word_cost(self, state: VbState) -> Float[Array, "#columns rank"]:
        return jnp.zeros((1, self.model.rank))

    def best_words(
        self, gain: Float[Array, "columns rank"], cost: Float[Array, "#columns rank"]
    ) -> Float[Array, "columns rank"]:
        return self.normalised(gain)
