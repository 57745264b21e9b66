"""Poisson draws with a key of any kind."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray


def threefry(key: PRNGKeyArray) -> PRNGKeyArray:
    """A key of the only kind that `jax.random.poisson` takes."""
    return jax.random.wrap_key_data(jax.random.bits(key, (2,), jnp.uint32), impl="threefry2x32")


def sample_poisson(key: PRNGKeyArray, rate: Array, *, positive: bool = False) -> Array:
    """A Poisson count; if `positive`, given that it is not zero.

    The first event of such a process has a truncated exponential time, and the rest are Poisson.
    """
    first_key, key = jax.random.split(key)
    if positive:
        first = -jnp.log1p(jax.random.uniform(first_key, rate.shape) * jnp.expm1(-rate))
        rate = jnp.maximum(rate - first, 0)
    return positive + jax.random.poisson(threefry(key), rate).astype(rate.dtype)
