"""The mean-field approximations (sections 2.2, 4.1.2, 4.2.2 and 4.3), and Böhning's bound."""

from collections.abc import Mapping
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, PRNGKeyArray

from nbmf_zoo.core.precision import matmul
from nbmf_zoo.core.sites import Sites
from nbmf_zoo.distributions import expected_tables, mean_of_unit
from nbmf_zoo.inference.base.registry import register
from nbmf_zoo.inference.kernels.factors.ascent import Climb, FactorAscent
from nbmf_zoo.inference.kernels.factors.conditional import Conditional
from nbmf_zoo.inference.kernels.factors.gammas import Gamma, draw_gammas, gamma_conditionals
from nbmf_zoo.inference.kernels.factors.graph import (
    Belief,
    FactorState,
    Graph,
    Moments,
    PerCell,
    PerLine,
    Positive,
)
from nbmf_zoo.inference.kernels.factors.likelihoods import (
    Likelihood,
    Quadratic,
    as_quadratics,
    log_one_plus_exp,
    logit_bound,
)
from nbmf_zoo.models import Collective, GaussianFactor, LogisticFactor, Model, NegBinomialFactor

# The components' precisions keep their means for this many iterations. Fitted to the start, they
# would prune components before those have found their place. Those of padding keep them always, so
# that they add only a constant to the bound.
FACTORS_FIRST = 10
# The factors' first variances are this share of their prior variances. Explicit logits get it too.
_FIRST_VARIANCE = 0.01


@register(GaussianFactor, "vb")
@register(LogisticFactor, "vb")
@register(NegBinomialFactor, "vb")
@register(Collective, "vb")
class FactorisedVb(FactorAscent):
    """The fully factorised approximation, in which every entry of every factor is independent.

    An iteration updates the Gamma distributions of the precisions and dispersions, then q(ω) and
    any explicit logits, and then each entity's variances and means.

    Attributes:
        fixed_variances: The fit's variances of the sites in `fixed`, when new rows are scored.
            Without them, `transform` would give larger scores than the fit did wherever the
            loadings are uncertain.
    """

    splits = _pads = _pads_rank = True

    fixed_variances: Sites | None = None

    @classmethod
    def predicts_from_means(cls, model: Model) -> bool:
        # The fit of a `Collective` applies this only to its normal views.
        return model.traits.linear_mean

    def on_new_rows(self, draws: Mapping[str, np.ndarray]) -> Self:
        variances = {name: draws[name].var(axis=0) for name in self.fixed}
        return super().on_new_rows(draws).replace(fixed_variances=variances)

    def first(self, key: PRNGKeyArray, start: Sites) -> FactorState:
        """Return narrow distributions whose means are `start`."""
        graph = self.graph
        state = graph.unpack(start)
        predictors = graph.predictors(state)
        for view, likelihood in self.likelihoods.items():
            if likelihood.has_explicit_noise:
                mean = predictors[view].mean
                state.logits[view] = Moments(mean, jnp.full_like(mean, _FIRST_VARIANCE))
        for entity, (mean, *_) in state.beliefs.items():
            # Components of padding start at their prior, where they will stay.
            real = self._components.among(mean.shape[1])
            share, mean = jnp.where(real, _FIRST_VARIANCE, 1), mean * real
            variances = share / graph.prior_precision(state, entity)
            log_volume = graph.size(entity) * jnp.log(variances).sum() / 2
            variances = jnp.broadcast_to(variances * (entity in graph.free), mean.shape)
            if self.fixed_variances and entity in graph.held:
                variances = graph.vectors(entity, self.fixed_variances).astype(mean.dtype)
            state.beliefs[entity] = Belief(mean, self.first_spread(entity, variances), log_volume)
        positives = {
            name: Positive(state.positives[name].mean, gamma.shape)
            for name, gamma in self.gammas(key, state, predictors).items()
        }
        return state._replace(positives=positives)

    def ascend(
        self, key: PRNGKeyArray, state: FactorState, iteration: Float[Array, ""]
    ) -> tuple[FactorState, Float[Array, ""]]:
        graph = self.graph
        predictors, positives = graph.predictors(state), dict(state.positives)
        for name, (shape, rate) in self.gammas(key, state, predictors).items():
            early = (iteration < FACTORS_FIRST) | ~self._components.real
            waits = name in graph.relevances.values() and early
            positives[name] = Positive(jnp.where(waits, positives[name].mean, shape / rate), shape)
        state, quadratics = self.quadratics(key, state._replace(positives=positives), predictors)
        # The bound is taken here, while the predictors are still those of the state.
        bound = self.bound(state, predictors)
        for entity in graph.free:
            belief = self.update(Conditional(graph, state, quadratics, entity))
            state = state.believing(entity, belief)
        return state, bound

    def gammas(
        self, key: PRNGKeyArray, state: FactorState, predictors: dict[str, Moments]
    ) -> dict[str, Gamma]:
        """Return the best q of each learned precision and dispersion (sections 2.2 and 4.3)."""
        return gamma_conditionals(
            self.graph, self.likelihoods, key, state, predictors, mean_tables, self.softplus
        )

    def quadratics(
        self, key: PRNGKeyArray, state: FactorState, predictors: dict[str, Moments]
    ) -> tuple[FactorState, dict[str, Quadratic]]:
        """Return the state with the best q of any explicit logits, and each view's E ω and κ."""
        return as_quadratics(self.likelihoods, key, state, predictors, self.augment, logit_moments)

    def bound(self, state: FactorState, predictors: dict[str, Moments]) -> Float[Array, ""]:
        """Return the evidence lower bound, with q(ω) at its best."""
        graph, likelihoods = self.graph, self.likelihoods
        terms = [
            likelihoods[view].expected_log_density(state, predictor, self.logit_bound)
            for view, predictor in predictors.items()
        ]
        for view, logit in state.logits.items():
            twice_entropy = jnp.log(2 * jnp.pi * jnp.e * logit.variance)
            terms.append(graph.cells(view).sum(None, twice_entropy) / 2)
        for entity in graph.relevances:
            # The prior of held vectors is a constant, unless a precision of it is learned.
            if entity in graph.free or graph.learns_precision(state, entity):
                terms.append(_prior_and_entropy(graph, state, entity))
        hyperpriors = self.model.hyperpriors()
        for name, belief in state.positives.items():
            each = _gamma_divergence(belief, hyperpriors[name])
            terms.append(-graph.total(name, each))
        return jnp.stack(terms).sum()

    def draw(self, key: PRNGKeyArray, state: Climb) -> Sites:
        graph, (beliefs, positives, _), vectors = self.graph, state.now, {}
        for i, entity in enumerate(graph.free, start=1):
            own_key, belief = graph.members(entity).key(jax.random.fold_in(key, i)), beliefs[entity]
            noise = jax.random.normal(own_key, belief.mean.shape)
            vectors[entity] = Belief(
                belief.mean + self.deviations(jnp.asarray(belief.spread), noise)
            )
        gammas = {name: Gamma(jnp.asarray(q.shape), q.rate) for name, q in positives.items()}
        drawn = draw_gammas(graph, jax.random.fold_in(key, 0), gammas)
        values = FactorState(beliefs | vectors, {n: Positive(v) for n, v in drawn.items()}, {})
        return graph.means(values, jax.random.fold_in(key, len(beliefs) + 1))

    # `FullVb` replaces the next three methods, and the other subclasses those after them.

    def first_spread(
        self, entity: str, variances: Float[Array, "members width"]
    ) -> Float[Array, "#members width ..."]:
        """Return these variances as a `Belief.spread`, in the shape that `update` will give it."""
        return variances

    def update(self, conditional: Conditional) -> Belief:
        """Return the next q of an entity's vectors."""
        return conditional.factorised()

    def deviations(
        self, spread: Float[Array, "members width"], noise: Float[Array, "members width"]
    ) -> Float[Array, "members width"]:
        """Return standard normal `noise` scaled to this spread."""
        return jnp.sqrt(spread) * noise

    def augment(
        self, key: PRNGKeyArray, values: PerCell, trials: PerCell | float, logit: Moments
    ) -> Quadratic:
        """Return the quadratic in the logit that bounds each cell's log likelihood from below."""
        return mean_augmentation(key, values, trials, logit)

    def logit_bound(self, values: PerCell, trials: PerCell | float, logit: Moments) -> PerCell:
        """Return the expectation of the bound that `augment` gives."""
        return logit_bound(values, trials, logit)

    def softplus(self, logit: Moments) -> PerCell:
        """Return what stands for `E log(1 + exp(ψ))` in `logit_bound`, for the dispersions."""
        return log_one_plus_exp(logit)


@register(GaussianFactor, "vb_full")
@register(LogisticFactor, "vb_full")
@register(NegBinomialFactor, "vb_full")
class FullVb(FactorisedVb):
    """The paper's naive approximation, in which each row and column has a covariance matrix (Eq 3).

    An iteration is that of `FactorisedVb`, but solves for each member's mean exactly.
    """

    splits = _pads = _pads_rank = True

    def first_spread(
        self, entity: str, variances: Float[Array, "members width"]
    ) -> Float[Array, "#members width width"]:
        graph = self.graph
        shared = all(_same_precisions(graph, view, side) for view, side in graph.touching(entity))
        diagonals = variances[:1] if shared and entity in graph.free else variances
        return jax.vmap(jnp.diag)(diagonals)

    def update(self, conditional: Conditional) -> Belief:
        return conditional.full()

    def deviations(
        self, spread: Float[Array, "#members width width"], noise: Float[Array, "members width"]
    ) -> Float[Array, "members width"]:
        return matmul(jnp.linalg.cholesky(spread), noise[..., None])[..., 0]


@register(LogisticFactor, "vb_bohning")
class BohningVb(FactorisedVb):
    """The factorised approximation with Böhning's bound in place of ω (section 5.1).

    That bound is a quadratic of the fixed curvature 1/4, tight at the logit's mean. The paper
    misprints its target, which is `ψ + 4 (x − logistic(ψ))`.
    """

    splits = _pads = _pads_rank = True

    max_iter: ClassVar[int] = 4000

    def augment(
        self, key: PRNGKeyArray, values: PerCell, trials: PerCell | float, logit: Moments
    ) -> Quadratic:
        return Quadratic(jnp.array(1 / 4), logit.mean / 4 + values - jax.nn.sigmoid(logit.mean))

    def logit_bound(self, values: PerCell, trials: PerCell | float, logit: Moments) -> PerCell:
        return logit_bound(values, trials, Moments(logit.mean)) - logit.variance / 8


def mean_augmentation(
    key: PRNGKeyArray, values: PerCell, trials: PerCell | float, logit: Moments
) -> Quadratic:
    """Return `E ω = b tanh(η / 2) / (2 η)`, where η² = E ψ² (Eq 4), with `κ = x − b / 2`."""
    return Quadratic(trials * mean_of_unit(logit.root_mean_square), values - trials / 2)


def mean_tables(likelihood: Likelihood, key: PRNGKeyArray, state: FactorState) -> PerLine:
    """Return the expected number of tables of each dispersion's counts (section 4.3).

    The expectation is taken at the dispersion's geometric mean. At its mean, the bound could fall.
    """
    geometric = jnp.exp(likelihood.positive(state, "dispersion").log)
    return likelihood.over_counts(lambda r, count: expected_tables(count, r), geometric)


def logit_moments(key: PRNGKeyArray, slope: PerCell, precision: PerCell) -> Moments:
    """Return the mean and the variance of the explicit logits' best q (section 4.2.2)."""
    precision = jnp.broadcast_to(precision, slope.shape)
    return Moments(slope / precision, 1 / precision)


def _same_precisions(graph: Graph, view: str, side: int) -> bool:
    """Return whether all lines of this side have the same cell precisions, and so one covariance.

    That takes a complete matrix, with normal noise whose precision does not vary along this side.
    """
    complete = graph.cells(view).mask.size == 1 and graph.cells(view).fact("sd") is None
    return complete and graph.sides(view).get("noise_precision", side) != side


def _prior_and_entropy(graph: Graph, state: FactorState, entity: str) -> Float[Array, ""]:
    """Return the expected log prior of an entity's vectors, plus their entropy if they are free."""
    logs = jnp.hstack(
        [graph.positive(state, name).log for name, _ in graph.precision_slots(entity)]
    )
    squares = graph.prior_precision(state, entity) * graph.squares(state, entity)
    if entity in graph.held:
        return (graph.size(entity) * (logs - jnp.log(2 * jnp.pi)) - squares).sum() / 2
    log_volume = jnp.asarray(state.beliefs[entity].log_volume)
    if graph.has_trend(entity):
        log_volume -= len(logs) * graph.trend.log_volume
    return (graph.size(entity) * (logs + 1) - squares).sum() / 2 + log_volume


def _gamma_divergence(belief: Positive, prior: dist.Gamma) -> PerLine:
    """Return KL(belief ‖ prior) for each entry of a site."""
    shape = jnp.asarray(belief.shape)
    own = shape * (jnp.log(shape / belief.mean) + belief.log - 1) - gammaln(shape)
    theirs = prior.concentration * (jnp.log(prior.rate) + belief.log) - prior.rate * belief.mean
    return own - theirs + gammaln(prior.concentration)
