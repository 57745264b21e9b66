"""A model's posterior over the real line, where gradient methods work."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro import handlers
from numpyro.infer import init_to_uniform, util

from nbmf_zoo.core.sites import Sites, latent_values
from nbmf_zoo.inference.base.contract import State
from nbmf_zoo.inference.base.row_kernel import RowKernel

_START_RADIUS = 1.0
_FARTHEST_START = 15.0


class Unconstrained(RowKernel[State]):
    """The base of kernels that move every latent site along the gradient."""

    needs_gradients: ClassVar[bool] = True

    def random_start(self, key: PRNGKeyArray) -> Sites:
        """Near the origin: a draw from a sparse prior lies too far out in the tails."""
        near_origin = partial(init_to_uniform, radius=_START_RADIUS)
        prior = handlers.substitute(handlers.seed(self._prior, key), substitute_fn=near_origin)
        return latent_values(handlers.trace(prior).get_trace())

    def unconstrain(self, sites: Sites) -> Sites:
        free = {name: value for name, value in sites.items() if name not in self.fixed}
        position = util.unconstrain_fn(self._prior, (), {}, free)
        # A start on the boundary of its support maps to infinity.
        return jax.tree.map(
            lambda x: jnp.nan_to_num(x, posinf=_FARTHEST_START, neginf=-_FARTHEST_START), position
        )

    def constrain(self, position: Sites) -> Sites:
        return util.constrain_fn(self._prior, (), {}, position)

    def log_density(self, position: Sites, power: Array | float = 1.0) -> Float[Array, ""]:
        """The log joint density, with the Jacobian of the map onto the sites' supports."""
        log_prior = -util.potential_energy(self._prior, (), {}, position)
        return log_prior + power * self.log_likelihood({**self.fixed, **self.constrain(position)})

    @property
    def _prior(self) -> Callable[[], Any]:
        # Fixed sites are hidden: they add a constant, which may be infinite at a point estimate.
        prior = handlers.condition(partial(self.model.prior, self.data.shape), self.fixed)
        return handlers.block(prior, hide=list(self.fixed))
