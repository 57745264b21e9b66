"""Coordinate ascent with momentum, which the variational methods and `ml` share.

Plain ascent creeps wherever two things can be traded against each other, and where logits are
large. So each iteration starts from a point further along the last step, as in Nesterov's method.
If the objective there is lower than before, the iteration is dropped and the momentum starts anew.
"""

from abc import abstractmethod
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from nbmf_zoo.core.sites import Sites
from nbmf_zoo.encoded.observed import Observed
from nbmf_zoo.encoded.views import ObservedViews
from nbmf_zoo.inference.base.contract import Optimiser
from nbmf_zoo.inference.base.stochastic import momentum
from nbmf_zoo.inference.kernels.factors.base import FactorKernel
from nbmf_zoo.inference.kernels.factors.graph import Belief, FactorState, Moments, Positive
from nbmf_zoo.models import Model

_Normal = TypeVar("_Normal", Belief, Moments)


class Climb(NamedTuple):
    """The state of an ascent.

    Attributes:
        now: The latest point.
        before: The point before it, which gives the momentum its direction.
        objective: The objective as the last iteration that was kept reported it.
        streak: The number of iterations kept since one was last dropped.
        iteration: The number of iterations in all.
    """

    now: FactorState
    before: FactorState
    objective: Float[Array, ""]
    streak: Float[Array, ""]
    iteration: Float[Array, ""]


class FactorAscent(FactorKernel[Climb], Optimiser[Climb]):
    """An optimiser whose step extrapolates the last one, and then calls the subclass's `ascend`.

    Attributes:
        momentum: Whether to extrapolate. It is an option of the method.
    """

    def __init__(
        self,
        model: Model,
        data: Observed | ObservedViews,
        *,
        momentum: bool = True,
        **settings: Any,
    ) -> None:
        super().__init__(model, data, **settings)
        self.momentum = bool(momentum)

    @abstractmethod
    def first(self, key: PRNGKeyArray, start: Sites) -> FactorState:
        """Return the point at these values of the sites."""

    @abstractmethod
    def ascend(
        self, key: PRNGKeyArray, state: FactorState, iteration: Float[Array, ""]
    ) -> tuple[FactorState, Float[Array, ""]]:
        """Return the next point, and a value between the objective at `state` and at that point."""

    def init(self, key: PRNGKeyArray, start: Sites) -> Climb:
        state = self.first(key, start)
        return Climb(state, state, jnp.array(-jnp.inf), jnp.zeros(()), jnp.zeros(()))

    def step(self, key: PRNGKeyArray, state: Climb) -> tuple[Climb, Float[Array, ""]]:
        # All rows keep or drop an iteration together, which would tie a new row to the others.
        weight = momentum(state.streak) * (self.momentum and not self.rows_only)
        following, objective = self.ascend(
            key, extrapolated(state.now, state.before, weight), state.iteration
        )
        kept = (weight == 0) | (objective >= state.objective)
        now, objective = jax.tree.map(
            lambda new, old: jnp.where(kept, new, old),
            (following, objective),
            (state.now, state.objective),
        )
        streak = kept * (state.streak + 1)
        return Climb(now, state.now, objective, streak, state.iteration + 1), objective

    def estimate(self, state: Climb) -> Sites:
        return self.graph.means(state.now)


def extrapolated(now: FactorState, before: FactorState, weight: Float[Array, ""]) -> FactorState:
    """Return `now` with its means moved on by `weight` times the step that led there from `before`.

    Precisions and dispersions move on the log scale, so that they stay positive.
    """

    def linear(new: _Normal, old: _Normal) -> _Normal:
        return new._replace(mean=new.mean + weight * (new.mean - old.mean))

    def geometric(new: Positive, old: Positive) -> Positive:
        return new._replace(mean=new.mean * (new.mean / old.mean) ** weight)

    return FactorState(
        {name: linear(new, before.beliefs[name]) for name, new in now.beliefs.items()},
        {name: geometric(new, before.positives[name]) for name, new in now.positives.items()},
        {name: linear(new, before.logits[name]) for name, new in now.logits.items()},
    )
