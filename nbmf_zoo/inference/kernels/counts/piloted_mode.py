"""The mode of the factors, at hyperparameters that a short Gibbs run finds."""

from typing import Any, Unpack

import jax
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from nbmf_zoo.core.keys import root_key
from nbmf_zoo.core.sites import Sites
from nbmf_zoo.inference.base.contract import Encoded, KernelSettings
from nbmf_zoo.inference.base.registry import lookup, register
from nbmf_zoo.inference.kernels.generic.map import Map
from nbmf_zoo.models import BernoulliPoisson, Model, NegBinomialNMF

_PILOT_SWEEPS = 200


@register(BernoulliPoisson, "map")
@register(NegBinomialNMF, "map")
class PilotedMap(Map):
    """Gradient ascent on the two factors, while the hyperparameters keep their starting values.

    The joint mode of all the sites is of no use here. A large gamma gives identical, flat loadings
    so high a prior density that the weak evidence of binary or noisy cells cannot outweigh it. So
    the hyperparameters that are left out start at their means over a short Gibbs run, which
    averages over the factors.

    Attributes:
        gibbs: The sampler of that run, if there is to be one.
    """

    def __init__(
        self,
        model: Model,
        data: Encoded,
        *,
        learning_rate: float = 0.1,
        **settings: Unpack[KernelSettings],
    ) -> None:
        super().__init__(model, data, learning_rate=learning_rate, **settings)
        sampler = lookup(model, "gibbs")
        self.gibbs: Any = sampler(model, data, fixed=self.fixed) if self.piloted else None

    @property
    def piloted(self) -> list[str]:
        """The hyperparameters that the Gibbs run sets. With a factor held, the ascent fits them."""
        if self.fixed.keys() & {"scores", "loadings"}:
            return []
        return [name for name in self.model.hyperpriors() if name not in self.known]

    def random_start(self, key: PRNGKeyArray) -> Sites:
        start = super().random_start(key)
        if not self.piloted:
            return start
        gibbs = self.gibbs

        def sweep(state: Any, key: PRNGKeyArray) -> tuple[Any, Sites]:
            return gibbs.step(key, state), state.hyper

        # All searches make the same run, since they are ranked by an objective that depends on it.
        keys = jax.random.split(root_key(0), 2 + _PILOT_SWEEPS)
        _, drawn = lax.scan(sweep, gibbs.init(keys[0], gibbs.start(keys[1])), keys[2:])
        return start | {name: drawn[name][_PILOT_SWEEPS // 2 :].mean(0) for name in self.piloted}

    def objective(self, parameters: Sites, key: PRNGKeyArray) -> Float[Array, ""]:
        held = {name: lax.stop_gradient(parameters[name]) for name in self.piloted}
        return super().objective(parameters | held, key)
