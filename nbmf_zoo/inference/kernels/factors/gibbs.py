"""Gibbs sampling (sections 2.1, 4.1.1, 4.2.1 and 4.3), with moves along the posterior's ridges."""

from typing import Any

import jax
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from nbmf_zoo.core.sites import Sites
from nbmf_zoo.distributions import NoisyLogit, sample_polya_gamma, sample_tables
from nbmf_zoo.inference.base.contract import Sampler
from nbmf_zoo.inference.base.registry import register
from nbmf_zoo.inference.kernels.factors import ridges
from nbmf_zoo.inference.kernels.factors.graph import FactorState, Moments, Positive
from nbmf_zoo.inference.kernels.factors.likelihoods import Quadratic
from nbmf_zoo.inference.kernels.factors.start import FactorKernel
from nbmf_zoo.models import Collective, GaussianFactor, LogisticFactor, NegBinomialFactor

# Given ω, the factors' conditional is narrower than their posterior and leans toward their last
# values. Overshooting makes up for that. More would slow the mixing of their squares.
_REFLECTION = 0.4


@register(GaussianFactor, "gibbs")
@register(LogisticFactor, "gibbs")
@register(NegBinomialFactor, "gibbs")
@register(Collective, "gibbs")
class FactorGibbs(FactorKernel[FactorState], Sampler[FactorState]):
    splits = True

    def init(self, key: PRNGKeyArray, start: Sites) -> FactorState:
        state = self.unpack(start)
        for i, view in enumerate(self.noisy_views):
            logit = NoisyLogit(
                self.predictor(state.beliefs, view).mean,
                self.at_cells(state, view, "noise_precision"),
                *(
                    self.cells(view).mask * x
                    for x in (self.cells(view).values, self.trials(state, view))
                ),
            )
            state.logits[view] = Moments(
                logit.sample(self.cells(view).rows.key(jax.random.fold_in(key, i)))
            )
        return state

    def step(self, key: PRNGKeyArray, state: FactorState) -> FactorState:
        keys = jax.random.split(key, 6)
        predictors = self.predictors(state)
        # Precisions use the sampled factors: the shortcut of section 2.1 is no valid sampler.
        drawn = self.draw_positives(keys[0], self.gamma_conditionals(keys[1], state, predictors))
        state = state._replace(positives={name: Positive(value) for name, value in drawn.items()})
        state, predictors = ridges.trade_dispersions(self, keys[2], state, predictors)
        state, quadratics = self.quadratics(keys[3], state, predictors)
        for i, entity in enumerate(self.free):
            own_key = self.members(entity).key(jax.random.fold_in(keys[4], i))
            noise = jax.random.normal(own_key, state.beliefs[entity].mean.shape)
            augmented = any(self.has_logits(view) for view, _ in self.touching(entity))
            conditional = self.conditional(state, quadratics, entity)
            state = state.believing(entity, conditional.overrelaxed(noise, augmented * _REFLECTION))
        return state if self.fixed else ridges.move_factors(self, keys[5], state)

    def draw(self, key: PRNGKeyArray, state: FactorState) -> Sites:
        """Given the other factors only the average is wanted, and a conditional mean is steady."""
        if self.fixed:
            predictors = self.predictors(state)
            state, quadratics = self.quadratics(key, state, predictors)
            for entity in self.free:
                state = state.believing(entity, self.conditional(state, quadratics, entity).mean())
        return self.means(state)

    def tables(self, key: PRNGKeyArray, state: FactorState, view: str) -> Array:
        cells, dispersions = self.cells(view), self.at_cells(state, view, "dispersion")
        return cells.sum(
            self.sides(view)["dispersion"], sample_tables(key, cells.values, dispersions)
        )

    def augment(self, key: PRNGKeyArray, values: Array, trials: Any, logit: Moments) -> Quadratic:
        return Quadratic(sample_polya_gamma(key, trials, logit.mean), values - trials / 2)

    def logit(self, key: PRNGKeyArray, slope: Array, precision: Array) -> Moments:
        return Moments(
            slope / precision + jax.random.normal(key, slope.shape) * lax.rsqrt(precision)
        )
