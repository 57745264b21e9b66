"""A bridge from the prior for any declared model: powers of its likelihood, crossed by HMC."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PRNGKeyArray

from nbmf_zoo.core.sites import Sites
from nbmf_zoo.inference.base.contract import Bridge
from nbmf_zoo.inference.kernels.generic.unconstrained import Unconstrained

_LEAPFROGS = 8
# Each trajectory draws its step from this range, so that no one size needs to be right.
_STEP_RANGE = 8.0


def hamiltonian_bridge(kernel: Unconstrained) -> Bridge:
    def log_likelihood(position: Sites, t: Array) -> Array:
        return t * kernel.log_likelihood(kernel.constrain(position))

    def scales(positions: Sites, t: Array) -> Float[Array, " size"]:
        """From the mean squared slope, which unlike a variance is blind to the other labellings."""
        slopes = jax.vmap(
            lambda position: ravel_pytree(jax.grad(kernel.log_density)(position, t))[0]
        )
        return lax.rsqrt(jnp.nanmean(slopes(positions) ** 2, axis=0) + 1e-12)

    def step(key: PRNGKeyArray, position: Sites, t: Array, scale: Array) -> Sites:
        momentum_key, size_key, accept_key = jax.random.split(key, 3)
        first, unravel = ravel_pytree(position)
        density_and_slope = jax.value_and_grad(lambda x: kernel.log_density(unravel(x), t))
        size = 1.5 * scale * first.size**-0.25 * _STEP_RANGE ** -jax.random.uniform(size_key)

        def leapfrog(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            x, momentum, _, slope = carry
            momentum += size / 2 * slope
            x += size * momentum
            density, slope = density_and_slope(x)
            return x, momentum + size / 2 * slope, density, slope

        before = (first, jax.random.normal(momentum_key, first.shape), *density_and_slope(first))
        after = lax.fori_loop(0, _LEAPFROGS, leapfrog, before)
        gain = after[2] - before[2] - ((after[1] ** 2).sum() - (before[1] ** 2).sum()) / 2
        return unravel(jnp.where(gain > -jax.random.exponential(accept_key), after[0], first))

    return Bridge(log_likelihood, step, kernel.unconstrain, scales)
