"""The mode of the posterior in unconstrained space, where a proper prior always has one."""

from typing import ClassVar

from jaxtyping import Array, Float, PRNGKeyArray

from nbmf_zoo.core.sites import Sites
from nbmf_zoo.inference.base.registry import register
from nbmf_zoo.inference.kernels.generic.ascent import Ascent, AscentState
from nbmf_zoo.models import Model


@register(Model, "map")
class Map(Ascent):
    """Each step moves the unconstrained sites by one Adam update up their log joint density."""

    window: ClassVar[int] = 50
    max_iter: ClassVar[int] = 10_000

    def init(self, key: PRNGKeyArray, start: Sites) -> AscentState:
        return self.begin_at(self.unconstrain(start))

    def objective(self, parameters: Sites, key: PRNGKeyArray) -> Float[Array, ""]:
        return self.log_density(parameters)

    def estimate(self, state: AscentState) -> Sites:
        return self.constrain(state.parameters)
