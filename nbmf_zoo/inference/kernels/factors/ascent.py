"""Coordinate ascent with momentum, which the variational methods and `ml` share.

Plain ascent creeps wherever two things can be traded against each other, and where logits are
large. So each iteration starts from a point further along the last step, as in Nesterov's method.
If the objective there is lower than before, the iteration is dropped and the momentum starts anew.
"""

from abc import abstractmethod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from nbmf_zoo.core.sites import Sites
from nbmf_zoo.distributions import expected_tables, mean_of_unit
from nbmf_zoo.inference.base.contract import Optimiser
from nbmf_zoo.inference.base.stochastic import momentum
from nbmf_zoo.inference.kernels.factors.graph import FactorState, Moments
from nbmf_zoo.inference.kernels.factors.likelihoods import Quadratic
from nbmf_zoo.inference.kernels.factors.start import FactorKernel
from nbmf_zoo.models import Model


class Climb(NamedTuple):
    """The last two points, the objective before the later, and the iterations: kept in a row, and
    in all.
    """

    now: FactorState
    before: FactorState
    objective: Float[Array, ""]
    streak: Float[Array, ""]
    iteration: Float[Array, ""]


class FactorAscent(FactorKernel[Climb], Optimiser[Climb]):
    def __init__(self, model: Model, data: Any, *, momentum: bool = True, **settings: Any) -> None:
        super().__init__(model, data, **settings)
        # With it, a transformed row would depend on the others.
        self.momentum = bool(momentum) and not self.fixed

    @abstractmethod
    def first(self, key: PRNGKeyArray, start: Sites) -> FactorState:
        """The point at these values of the sites."""

    @abstractmethod
    def ascend(
        self, key: PRNGKeyArray, state: FactorState, iteration: Array
    ) -> tuple[FactorState, Array]:
        """The next point, and a value of the objective between those of this point and the next."""

    def init(self, key: PRNGKeyArray, start: Sites) -> Climb:
        state = self.first(key, start)
        return Climb(state, state, jnp.array(-jnp.inf), jnp.zeros(()), jnp.zeros(()))

    def step(self, key: PRNGKeyArray, state: Climb) -> tuple[Climb, Float[Array, ""]]:
        weight = momentum(state.streak) * self.momentum
        following, objective = self.ascend(
            key, beyond(state.now, state.before, weight), state.iteration
        )
        kept = (weight == 0) | (objective >= state.objective)
        now, objective = jax.tree.map(
            lambda new, old: jnp.where(kept, new, old),
            (following, objective),
            (state.now, state.objective),
        )
        return Climb(
            now, state.now, objective, kept * (state.streak + 1), state.iteration + 1
        ), objective

    def estimate(self, state: Climb) -> Sites:
        return self.means(state.now)

    def tables(self, key: PRNGKeyArray, state: FactorState, view: str) -> Array:
        """At the dispersion's geometric mean. At its mean, the bound could fall."""
        geometric = jnp.exp(self.own(state, view, "dispersion").log)
        return self.over_counts(view, lambda r, count: expected_tables(count, r), geometric)

    def augment(self, key: PRNGKeyArray, values: Array, trials: Any, logit: Moments) -> Quadratic:
        """Eq 4."""
        return Quadratic(trials * mean_of_unit(logit.root_mean_square), values - trials / 2)

    def logit(self, key: PRNGKeyArray, slope: Array, precision: Array) -> Moments:
        return Moments(slope / precision, 1 / precision)


def beyond(now: FactorState, before: FactorState, weight: Array) -> FactorState:
    def linear(new: Any, old: Any) -> Any:
        return new._replace(mean=new.mean + weight * (new.mean - old.mean))

    def geometric(new: Any, old: Any) -> Any:
        return new._replace(mean=new.mean * (new.mean / old.mean) ** weight)

    return FactorState(
        {name: linear(new, before.beliefs[name]) for name, new in now.beliefs.items()},
        {name: geometric(new, before.positives[name]) for name, new in now.positives.items()},
        {name: linear(new, before.logits[name]) for name, new in now.logits.items()},
    )
