"""Poisson draws with a key of any kind."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from nbmf_zoo.core.keys import poisson_key


def sample_poisson(key: PRNGKeyArray, rate: Array, *, positive: bool = False) -> Array:
    """A Poisson count; if `positive`, given that it is not zero.

    The first event of such a process has a truncated exponential time, and the rest are Poisson.
    """
    first_key, key = jax.random.split(key)
    if positive:
        first = -jnp.log1p(jax.random.uniform(first_key, rate.shape) * jnp.expm1(-rate))
        rate = jnp.maximum(rate - first, 0)
    return positive + jax.random.poisson(poisson_key(key), rate).astype(rate.dtype)
