"""Gibbs sampling (sections 2.1, 4.1.1, 4.2.1 and 4.3), with moves along the posterior's ridges."""

from dataclasses import replace
from functools import partial
from typing import Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PRNGKeyArray

from nbmf_zoo.core.sites import Sites
from nbmf_zoo.distributions import NoisyLogit, sample_polya_gamma, sample_tables, uncensored
from nbmf_zoo.inference.base.contract import Sampler
from nbmf_zoo.inference.base.registry import register
from nbmf_zoo.inference.cpu.callback import BACKENDS, call, on_backend, sweep_seeds
from nbmf_zoo.inference.kernels.factors import ridges
from nbmf_zoo.inference.kernels.factors.base import FactorKernel
from nbmf_zoo.inference.kernels.factors.conditional import Conditional
from nbmf_zoo.inference.kernels.factors.gammas import draw_gammas, gamma_conditionals
from nbmf_zoo.inference.kernels.factors.graph import (
    FactorState,
    Moments,
    PerCell,
    PerLine,
    Positive,
)
from nbmf_zoo.inference.kernels.factors.likelihoods import (
    Likelihood,
    Quadratic,
    as_quadratics,
    of_cells,
    with_new_logits,
)
from nbmf_zoo.models import Collective, GaussianFactor, LogisticFactor, NegBinomialFactor

# Given ω, the factors' conditional is narrower than their posterior and leans toward their last
# values. Overshooting makes up for that. A larger value would slow the mixing of their squares.
_REFLECTION = 0.4
# On fewer cells, a short run would gain less from the compiled draw than Numba takes to load.
_FEWEST_FOR_NUMBA = 10_000


@register(GaussianFactor, "gibbs")
@register(NegBinomialFactor, "gibbs")
class FactorGibbs(FactorKernel[FactorState], Sampler[FactorState]):
    """The paper's Gibbs sampler, for every likelihood.

    A sweep draws the precisions and dispersions, then ω, each entity's vectors, and any explicit
    logits. The order matters: the dispersions' conditional has ω integrated out, and the vectors'
    has the explicit logits integrated out, which would pin them where the noise is small.
    The moves from `ridges` and the overrelaxation are not in the paper, and only speed up mixing.
    """

    splits = _pads = _pads_rank = True

    def init(self, key: PRNGKeyArray, start: Sites) -> FactorState:
        """Return the state at `start`, with any explicit logits drawn given the data."""
        state = self.graph.unpack(start)
        if self.graph.has_trend("scores"):
            state = ridges.with_trend(
                self.graph, jax.random.fold_in(key, len(state.beliefs)), state
            )
        noisy = [one for one in self.likelihoods.values() if one.has_explicit_noise]
        for i, likelihood in enumerate(noisy):
            view, cells = likelihood.view, likelihood.cells
            logit = NoisyLogit(
                self.graph.predictor(state, view).mean,
                likelihood.at_cells(state, "noise_precision"),
                *(cells.mask * x for x in (cells.values, likelihood.trials(state))),
            )
            state.logits[view] = Moments(logit.sample(cells.rows.key(jax.random.fold_in(key, i))))
        return state

    def step(self, key: PRNGKeyArray, state: FactorState) -> FactorState:
        if "censored" in (getattr(self.data, "facts", None) or ()):
            own, key = jax.random.split(key)
            return self.with_true_values(own, state).step(key, state)
        graph, likelihoods, keys = self.graph, self.likelihoods, jax.random.split(key, 6)
        predictors = graph.predictors(state)

        # The precisions use the sampled factors. Section 2.1 suggests their conditional moments
        # instead, but that is not a valid sampler.
        gammas = gamma_conditionals(graph, likelihoods, keys[1], state, predictors, draw_tables)
        drawn = draw_gammas(graph, keys[0], gammas)
        state = state._replace(positives={name: Positive(value) for name, value in drawn.items()})
        state, predictors = ridges.trade_dispersions(likelihoods, keys[2], state, predictors)

        direct = of_cells(likelihoods, keys[3], state, predictors, self.augment)
        quadratics = dict(direct)
        for view in state.logits:
            noise = likelihoods[view].at_cells(state, "noise_precision")
            passing = noise / (noise + direct[view].precision)
            quadratics[view] = Quadratic._make(passing * part for part in direct[view])

        for i, entity in enumerate(graph.free):
            own_key = graph.members(entity).key(jax.random.fold_in(keys[4], i))
            noise = jax.random.normal(own_key, state.beliefs[entity].mean.shape)
            augmented = any(likelihoods[view].has_logits for view, _ in graph.touching(entity))
            centres = graph.centres(state, entity, jax.random.fold_in(keys[4], len(graph.free)))
            prior = centres, graph.prior_precision(state, entity)
            conditional = Conditional(graph, state, quadratics, entity, prior)
            state = state.believing(entity, conditional.overrelaxed(noise, augmented * _REFLECTION))
        if state.logits:
            predictors = graph.predictors(state)
            state = with_new_logits(likelihoods, keys[3], state, predictors, direct, draw_logits)
        return ridges.move_factors(graph, keys[5], state)

    def with_true_values(self, key: PRNGKeyArray, state: FactorState) -> Self:
        """Return the kernel on data whose censored cells are drawn from below their limits."""
        cells, precision = self.data, self.likelihoods["obs"].cell_precision(state)
        uniforms = jax.random.uniform(self.rows.key(key), cells.values.shape)
        mean = self.graph.predictor(state, "obs").mean
        censored = cells.fact("censored") & (cells.mask > 0)
        values = uncensored(uniforms, cells.values, censored, mean, precision)
        facts = {name: fact for name, fact in cells.facts.items() if name != "censored"}
        return self.replace(data=replace(cells, values=values, facts=facts))

    def draw(self, key: PRNGKeyArray, state: FactorState) -> Sites:
        """Return the sites. New rows get their conditional means in place of their values.

        `transform` wants only the average over draws, and the means reach it with less noise.
        """
        graph = self.graph
        if self.rows_only:
            state, quadratics = as_quadratics(
                self.likelihoods, key, state, graph.predictors(state), self.augment, draw_logits
            )
            for entity in graph.free:
                conditional = Conditional(graph, state, quadratics, entity)
                state = state.believing(entity, conditional.mean())
        return graph.means(state, key)

    def augment(
        self, key: PRNGKeyArray, values: PerCell, trials: PerCell | float, logit: Moments
    ) -> Quadratic:
        """Return a draw of `ω ~ PG(b, ψ)` for each cell, with `κ = x − b / 2` (section 4.1.1)."""
        return Quadratic(sample_polya_gamma(key, trials, logit.mean), values - trials / 2)


@register(LogisticFactor, "gibbs")
@register(Collective, "gibbs")
class BernoulliGibbs(FactorGibbs, backends=BACKENDS):
    """The sampler for models that may have Bernoulli cells, whose ω a Numba loop can draw."""

    splits = _pads = _pads_rank = True

    def augment(
        self, key: PRNGKeyArray, values: PerCell, trials: PerCell | float, logit: Moments
    ) -> Quadratic:
        in_jax = partial(super().augment, key, values, trials, logit)
        unit = isinstance(trials, float) and logit.mean.dtype == jnp.float32
        if not unit or (self.backend == "auto" and values.size < _FEWEST_FOR_NUMBA):
            return in_jax()

        def in_numba() -> Quadratic:
            read = logit.mean, sweep_seeds(key, 0, 1)
            (drawn,) = call(f"{__package__}.strips", "draw", [logit.mean.shape], *read)
            return Quadratic(drawn, values - 0.5)

        return on_backend(self.backend, numba=in_numba, jax=in_jax)


def draw_tables(likelihood: Likelihood, key: PRNGKeyArray, state: FactorState) -> PerLine:
    """Draw each cell's tables from CRT(x, r), and return their sum by dispersion (section 4.3)."""
    cells, dispersions = likelihood.cells, likelihood.at_cells(state, "dispersion")
    return cells.sum(likelihood.sides["dispersion"], sample_tables(key, cells.values, dispersions))


def draw_logits(key: PRNGKeyArray, slope: PerCell, precision: PerCell) -> Moments:
    """Return a draw of the explicit logits from their normal conditional (section 4.2.1)."""
    return Moments(slope / precision + jax.random.normal(key, slope.shape) * lax.rsqrt(precision))
