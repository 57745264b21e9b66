"""Poisson draws from any kind of JAX key. `jax.random.poisson` takes only Threefry keys."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from nbmf_zoo.core.keys import poisson_key


def sample_poisson(key: PRNGKeyArray, rate: Array, *, positive: bool = False) -> Array:
    """Draw Poisson counts as floats. If `positive`, they are conditioned on not being zero.

    Given that a Poisson process has an event, the time of its first is a truncated exponential, and
    the number of events after that is again Poisson.
    """
    first_key, key = jax.random.split(key)
    if positive:
        first = -jnp.log1p(jax.random.uniform(first_key, rate.shape) * jnp.expm1(-rate))
        rate = jnp.maximum(rate - first, 0)
    return positive + jax.random.poisson(poisson_key(key), rate).astype(rate.dtype)
