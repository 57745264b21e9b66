"""A bridge from the prior for any declared model: powers of its likelihood, crossed by HMC."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro.infer.hmc_util import velocity_verlet

from nbmf_zoo.core.sites import Sites
from nbmf_zoo.inference.base.offers import Bridge
from nbmf_zoo.inference.kernels.generic.unconstrained import Unconstrained

_LEAPFROGS = 8
# Each trajectory draws its step size log-uniformly from a range whose ends have this ratio, so that
# no one size needs to be right.
_STEP_RANGE = 8.0


def hamiltonian_bridge(kernel: Unconstrained) -> Bridge:
    """Return the bridge that raises the likelihood to the power t, and moves particles by HMC.

    A particle is the kernel's unconstrained position, and the tuning is a scale for each of its
    coordinates.
    """

    def log_likelihood(position: Sites, t: Float[Array, ""]) -> Float[Array, ""]:
        return t * kernel.log_likelihood(kernel.constrain(position))

    def scales(positions: Sites, t: Float[Array, ""]) -> Float[Array, " size"]:
        """Return each coordinate's scale: one over its root mean square gradient over particles.

        The particles' variance would not do, since it spans the labellings of the components.
        """
        slopes = jax.vmap(
            lambda position: ravel_pytree(jax.grad(kernel.log_density)(position, t))[0]
        )
        return lax.rsqrt(jnp.nanmean(slopes(positions) ** 2, axis=0) + 1e-12)

    def step(
        key: PRNGKeyArray, position: Sites, t: Float[Array, ""], scale: Float[Array, " size"]
    ) -> Sites:
        """Follow one leapfrog trajectory, and accept or reject its end by Metropolis's rule."""
        momentum_key, size_key, accept_key = jax.random.split(key, 3)
        first, unravel = ravel_pytree(position)
        begin, leapfrog = velocity_verlet(lambda x: -kernel.log_density(unravel(x), t), _kinetic)
        # A step size for each coordinate does the work of a diagonal mass matrix.
        size = 1.5 * scale * first.size**-0.25 * _STEP_RANGE ** -jax.random.uniform(size_key)

        before = begin(first, jax.random.normal(momentum_key, first.shape))
        after = lax.fori_loop(0, _LEAPFROGS, lambda _, state: leapfrog(size, None, state), before)
        gain = before.potential_energy - after.potential_energy
        gain -= _kinetic(None, after.r) - _kinetic(None, before.r)
        return unravel(jnp.where(gain > -jax.random.exponential(accept_key), after.z, first))

    return Bridge(log_likelihood, step, kernel.unconstrain, scales)


def _kinetic(inverse_mass: None, momentum: Float[Array, " size"]) -> Float[Array, ""]:
    """Return the kinetic energy at unit mass. NumPyro passes a mass matrix, which is not needed."""
    return (momentum**2).sum() / 2
