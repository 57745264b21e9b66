"""The Bessel distribution: z = 0, 1, ... in proportion to `rate^z / (z! Γ(shape + z))`.

It is the distribution of a `HierShapeChain`'s count, given the values before and after it.
"""

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, PRNGKeyArray

from nbmf_zoo.distributions._rejection import by_rejection

_NODES_EACH_SIDE = 20
_NODES_PER_DEVIATION = 1.5


def log_bessel_normaliser(log_rate: Array, shape: Array) -> Array:
    """Return the logarithm of the sum over z of `rate^z / (z! Γ(shape + z))`.

    A fixed number of terms around the mode is summed. Where more terms than that matter, evenly
    spaced ones are taken, and each is weighted by the spacing.
    """
    log_rate, shape = (x[..., None] for x in jnp.broadcast_arrays(log_rate, shape))
    mode = jax.lax.stop_gradient(_mode(log_rate, shape))
    deviation = jax.lax.stop_gradient((1 / (mode + 1) + 1 / (mode + shape)) ** -0.5)
    stride = jnp.maximum(jnp.floor(deviation / _NODES_PER_DEVIATION), 1)
    z = jnp.maximum(mode - _NODES_EACH_SIDE * stride, 0) + stride * jnp.arange(
        2 * _NODES_EACH_SIDE + 1
    )
    return jax.nn.logsumexp(_log_term(z, log_rate, shape) + jnp.log(stride), axis=-1)


def sample_bessel(key: PRNGKeyArray, log_rate: Array, shape: Array) -> Array:
    """Draw Bessel counts by Devroye's (1987) rejection method for log-concave distributions."""

    def propose(uniforms: Array, log_rate: Array, shape: Array, mode: Array, top: Array) -> Array:
        flat = 1 + top / 2
        beyond = -jnp.log1p(-uniforms[1]) * (uniforms[0] * (1 + flat) > flat)
        distance = jnp.where(beyond > 0, flat + beyond, flat * uniforms[1])
        z = mode + jnp.where(uniforms[2] < 0.5, -1, 1) * jnp.round(distance / top)
        gain = _log_term(jnp.maximum(z, 0), log_rate, shape) - _log_term(mode, log_rate, shape)
        return jnp.where((z < 0) | (jnp.log1p(-uniforms[3]) - beyond > gain), jnp.inf, z)

    mode = _mode(log_rate, shape)
    # Any lower bound on the mode's probability will do.
    top = 0.9 * jnp.exp(_log_term(mode, log_rate, shape) - log_bessel_normaliser(log_rate, shape))
    return by_rejection(
        key, propose, 4, *jnp.broadcast_arrays(log_rate, shape, mode, jnp.clip(top, 1e-12, 1))
    )


def _mode(log_rate: Array, shape: Array) -> Array:
    return jnp.floor(
        jnp.maximum(jnp.sqrt((shape - 1) ** 2 + 4 * jnp.exp(log_rate)) - (shape - 1), 0) / 2
    )


def _log_term(z: Array, log_rate: Array, shape: Array) -> Array:
    return z * log_rate - gammaln(z + 1) - gammaln(shape + z)
