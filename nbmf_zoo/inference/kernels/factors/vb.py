"""The mean-field approximations (sections 2.2, 4.1.2, 4.2.2 and 4.3), and Böhning's bound."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, PRNGKeyArray

from nbmf_zoo.core.precision import matmul
from nbmf_zoo.core.sites import Sites
from nbmf_zoo.inference.base.registry import register
from nbmf_zoo.inference.kernels.factors.ascent import Climb, FactorAscent
from nbmf_zoo.inference.kernels.factors.graph import Belief, FactorState, Moments, Positive
from nbmf_zoo.inference.kernels.factors.likelihoods import Quadratic
from nbmf_zoo.inference.kernels.factors.updates import Conditional
from nbmf_zoo.models import Collective, GaussianFactor, LogisticFactor, NegBinomialFactor

# Fitted to the start, the precisions would prune components before those have found their place.
FACTORS_FIRST = 10
_FIRST_VARIANCE = 0.01


@register(GaussianFactor, "vb")
@register(LogisticFactor, "vb")
@register(NegBinomialFactor, "vb")
@register(Collective, "vb")
class FactorisedVb(FactorAscent):
    """Every entry of every factor is independent.

    `fixed_variances` are those of the fixed sites. Without them, `transform` would give larger
    scores than the fit did wherever the loadings are uncertain.
    """

    splits = True

    fixed_variances: Sites | None = None

    def on_new_rows(self, draws: Any) -> Self:
        variances = {name: draws[name].var(axis=0) for name in self.fixed}
        return super().on_new_rows(draws).replace(fixed_variances=variances)

    def first(self, key: PRNGKeyArray, start: Sites) -> FactorState:
        state = self.unpack(start)
        predictors = self.predictors(state)
        for view in self.noisy_views:
            mean = predictors[view].mean
            state.logits[view] = Moments(mean, jnp.full_like(mean, _FIRST_VARIANCE))
        for entity, (mean, *_) in state.beliefs.items():
            variances = _FIRST_VARIANCE / self.prior_precision(state, entity)
            log_volume = self.size(entity) * jnp.log(variances).sum() / 2
            variances = jnp.broadcast_to(variances * (entity in self.free), mean.shape)
            if self.fixed_variances and entity in self.fixed:
                variances = self.vectors(entity, self.fixed_variances).astype(mean.dtype)
            state.beliefs[entity] = Belief(mean, self.first_spread(entity, variances), log_volume)
        conditionals = self.gamma_conditionals(key, state, predictors)
        positives = {
            name: Positive(state.positives[name].mean, shape)
            for name, (shape, _) in conditionals.items()
        }
        return state._replace(positives=positives)

    def first_spread(self, entity: str, variances: Array) -> Array:
        return variances

    def update(self, conditional: Conditional) -> Belief:
        return conditional.factorised()

    def ascend(
        self, key: PRNGKeyArray, state: FactorState, iteration: Array
    ) -> tuple[FactorState, Array]:
        predictors = self.predictors(state)
        positives = dict(state.positives)
        for name, (shape, rate) in self.gamma_conditionals(key, state, predictors).items():
            held = name in self.model._relevances.values() and iteration < FACTORS_FIRST
            positives[name] = Positive(jnp.where(held, positives[name].mean, shape / rate), shape)
        state, quadratics = self.quadratics(key, state._replace(positives=positives), predictors)
        bound = self.bound(state, predictors)
        for entity in self.free:
            belief = self.update(self.conditional(state, quadratics, entity))
            state = state.believing(entity, belief)
        return state, bound

    def bound(self, state: FactorState, predictors: dict[str, Moments]) -> Array:
        """The evidence lower bound."""
        terms = [self.expected_log_likelihood(state, *pair) for pair in predictors.items()]
        for view, logit in state.logits.items():
            terms.append(
                self.cells(view).sum(None, jnp.log(2 * jnp.pi * jnp.e * logit.variance)) / 2
            )
        for entity in self.free:
            logs = jnp.hstack(
                [self.positive(state, name).log for name, _ in self.precision_slots(entity)]
            )
            squares = self.prior_precision(state, entity) * self.squares(state, entity)
            terms.append(
                (self.size(entity) * (logs + 1) - squares).sum() / 2
                + jnp.asarray(state.beliefs[entity].log_volume)
            )
        hyperpriors = self.model.hyperpriors()
        for name, belief in state.positives.items():
            each = _divergence(belief, hyperpriors[name])
            terms.append(-(self.rows.sum(each) if name in self.by_row else each.sum()))
        return jnp.stack(terms).sum()

    def draw(self, key: PRNGKeyArray, state: Climb) -> Sites:
        (beliefs, positives, _), vectors = state.now, {}
        for i, entity in enumerate(self.free, start=1):
            own_key = self.members(entity).key(jax.random.fold_in(key, i))
            noise = jax.random.normal(own_key, beliefs[entity].mean.shape)
            vectors[entity] = beliefs[entity].mean + self.scaled(beliefs[entity].spread, noise)
        gammas: Any = {name: (belief.shape, belief.rate) for name, belief in positives.items()}
        return self.pack(vectors, self.draw_positives(jax.random.fold_in(key, 0), gammas))

    def scaled(self, spread: Any, noise: Array) -> Array:
        return jnp.sqrt(spread) * noise


@register(GaussianFactor, "vb_full")
@register(LogisticFactor, "vb_full")
@register(NegBinomialFactor, "vb_full")
class FullVb(FactorisedVb):
    """The paper's naive approximation: each row and each column has a covariance matrix."""

    splits = True

    def first_spread(self, entity: str, variances: Array) -> Array:
        shared = all(self._shares_precisions(view, side) for view, side in self.touching(entity))
        diagonals = variances[:1] if shared and entity in self.free else variances
        return jax.vmap(jnp.diag)(diagonals)

    def update(self, conditional: Conditional) -> Belief:
        return conditional.full()

    def scaled(self, spread: Any, noise: Array) -> Array:
        return matmul(jnp.linalg.cholesky(spread), noise[..., None])[..., 0]

    def _shares_precisions(self, view: str, side: int) -> bool:
        return (
            self.cells(view).mask.size == 1
            and self.sides(view).get("noise_precision", side) != side
        )


@register(LogisticFactor, "vb_bohning")
class BohningVb(FactorisedVb):
    """A quadratic bound of the fixed curvature 1/4, tight at the logit's mean (section 5.1).

    The paper misprints its target, which is `ψ + 4 (x − logistic(ψ))`.
    """

    splits = True

    max_iter: ClassVar[int] = 4000

    def augment(self, key: PRNGKeyArray, values: Array, trials: Any, logit: Moments) -> Quadratic:
        return Quadratic(jnp.array(1 / 4), logit.mean / 4 + values - jax.nn.sigmoid(logit.mean))

    def logit_bound(self, values: Array, trials: Any, logit: Moments) -> Array:
        return super().logit_bound(values, trials, Moments(logit.mean)) - logit.variance / 8

    def logit(self, key: PRNGKeyArray, slope: Array, precision: Array) -> Moments:
        return super().logit(key, slope, jnp.broadcast_to(precision, slope.shape))


def _divergence(belief: Positive, prior: Any) -> Array:
    """KL(belief ‖ prior) of Gamma distributions."""
    shape: Any = belief.shape
    own = shape * (jnp.log(shape / belief.mean) + belief.log - 1) - gammaln(shape)
    theirs = prior.concentration * (jnp.log(prior.rate) + belief.log) - prior.rate * belief.mean
    return own - theirs + gammaln(prior.concentration)
