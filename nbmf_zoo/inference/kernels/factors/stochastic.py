"""The factorised approximation on a stream: each column's normal equations are a running average.

Solving them gives the means and variances at which `vb`'s gradient steps would come to rest.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from nbmf_zoo.core.sites import Sites
from nbmf_zoo.inference.base.registry import register
from nbmf_zoo.inference.base.stochastic import Running, Stochastic, blend, momentum
from nbmf_zoo.inference.kernels.factors.ascent import Climb, beyond
from nbmf_zoo.inference.kernels.factors.graph import Belief, FactorState, Positive
from nbmf_zoo.inference.kernels.factors.vb import FACTORS_FIRST, FactorisedVb
from nbmf_zoo.inference.updates.gaussian import precision_root, solve
from nbmf_zoo.models import GaussianFactor, LogisticFactor, NegBinomialFactor


class Columns(NamedTuple):
    belief: Belief
    positives: dict[str, Positive]
    gram: Float[Array, "columns width width"]
    slope: Float[Array, "columns width"]


@register(GaussianFactor, "stochastic_vb")
@register(LogisticFactor, "stochastic_vb")
@register(NegBinomialFactor, "stochastic_vb")
class StochasticFactors(Stochastic[Columns]):
    batch = FactorisedVb

    def first(self, key: PRNGKeyArray, start: Sites) -> Columns:
        state = self.vb.first(key, start)
        belief = state.beliefs["loadings"]
        shared = {name: p for name, p in state.positives.items() if name not in self.vb.by_row}
        return Columns(belief, shared, jnp.zeros_like(belief.pairs()), jnp.zeros_like(belief.mean))

    def infer(self, key: PRNGKeyArray, shared: Columns) -> Climb:
        """From the prior mean, with the momentum that large logits need."""
        vb = self.vb
        fresh = vb.first(key, vb.random_start(key) | {"scores": self._no_scores})
        fresh = fresh.believing("loadings", shared.belief)
        fresh = fresh._replace(positives=fresh.positives | shared.positives)

        def update(
            i: Any, last: tuple[FactorState, FactorState]
        ) -> tuple[FactorState, FactorState]:
            state = beyond(*last, momentum(i))
            predictors = vb.predictors(state)
            if vb.by_row:
                gammas = vb.gamma_conditionals(key, state, predictors)
                own = {name: _positive(*gammas[name]) for name in gammas.keys() & vb.by_row}
                state = state._replace(positives=state.positives | own)
            state, quadratics = vb.quadratics(key, state, predictors)
            scores = vb.conditional(state, quadratics, "scores").factorised()
            return state.believing("scores", scores), last[0]

        state, _ = lax.fori_loop(0, self.row_iterations, update, (fresh, fresh))
        return Climb(state, state, *jnp.zeros(3))

    def learn(
        self, key: PRNGKeyArray, state: Running, inferred: Climb, rate: Array
    ) -> tuple[Columns, Float[Array, ""]]:
        vb, now, positives = self.vb, inferred.now, {}
        predictors = vb.predictors(now)
        bound, gammas = vb.bound(now, predictors), vb.gamma_conditionals(key, now, predictors)
        for name, (mean, shape) in state.shared.positives.items():
            moved = _positive(*blend((shape, shape / mean), gammas[name], rate))
            held = name == "precision" and state.steps < FACTORS_FIRST
            positives[name] = moved._replace(mean=jnp.where(held, mean, moved.mean))
        now = now._replace(positives=now.positives | positives)
        columns = vb.conditional(now, vb.quadratics(key, now, predictors)[1], "loadings")
        gram, slope = blend(tuple(state.shared[2:]), columns.evidence(), rate)
        prior = columns.prior_precision
        mean = solve(precision_root(gram, prior), slope + prior * columns.prior_mean)
        variances = 1 / (jnp.diagonal(gram, 0, 1, 2) + prior)
        belief = Belief(mean, variances, jnp.log(variances).sum() / 2)
        return Columns(belief, positives, gram, slope), bound

    @property
    def _no_scores(self) -> Array:
        return jnp.zeros((self.data.shape[0], self.model.rank))


def _positive(shape: Array, rate: Array) -> Positive:
    return Positive(shape / rate, shape)
