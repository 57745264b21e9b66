"""Stochastic variational inference with independent normals in unconstrained space."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PRNGKeyArray

from nbmf_zoo.core.keys import root_key
from nbmf_zoo.core.sites import Sites
from nbmf_zoo.inference.base.registry import register
from nbmf_zoo.inference.kernels.generic.ascent import Ascent, AscentState
from nbmf_zoo.models import Model

_FIRST_LOG_SCALE = -2.0
_DRAWS_PER_MEAN = 256


class Normals(NamedTuple):
    """The approximation: an independent normal for each entry of each unconstrained site.

    Attributes:
        location: The means, by site.
        log_scale: The logarithms of the standard deviations, by site.
    """

    location: Sites
    log_scale: Sites

    def sample(self, key: PRNGKeyArray) -> Sites:
        """Return a draw as location + scale × noise, through which gradients can pass."""
        location, unravel = ravel_pytree(self.location)
        noise = jax.random.normal(key, location.shape, location.dtype)
        return unravel(location + jnp.exp(ravel_pytree(self.log_scale)[0]) * noise)

    def entropy(self) -> Float[Array, ""]:
        return (ravel_pytree(self.log_scale)[0] + (1 + jnp.log(2 * jnp.pi)) / 2).sum()


@register(Model, "svi")
class Svi(Ascent):
    """Each step is one Adam update of the `Normals` up a one-draw estimate of the bound."""

    window: ClassVar[int] = 250
    max_iter: ClassVar[int] = 20_000
    tol: ClassVar[float] = 5e-6

    def init(self, key: PRNGKeyArray, start: Sites) -> AscentState:
        location = self.unconstrain(start)
        log_scale = jax.tree.map(lambda x: jnp.full_like(x, _FIRST_LOG_SCALE), location)
        return self.begin_at(Normals(location, log_scale))

    def objective(self, parameters: Normals, key: PRNGKeyArray) -> Float[Array, ""]:
        """Return an unbiased estimate of the evidence lower bound, from one draw."""
        return self.log_density(parameters.sample(key)) + parameters.entropy()

    def draw(self, key: PRNGKeyArray, state: AscentState) -> Sites:
        return self.constrain(state.parameters.sample(key))

    def estimate(self, state: AscentState) -> Sites:
        """Return each site's mean over draws, as the map onto its support leaves no closed form."""

        def add(total: Sites, key: PRNGKeyArray) -> tuple[Sites, None]:
            return jax.tree.map(jnp.add, total, self.draw(key, state)), None

        zero = jax.tree.map(jnp.zeros_like, self.constrain(state.parameters.location))
        total, _ = lax.scan(add, zero, jax.random.split(root_key(0), _DRAWS_PER_MEAN))
        return jax.tree.map(lambda value: value / _DRAWS_PER_MEAN, total)
