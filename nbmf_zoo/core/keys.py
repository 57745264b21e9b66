"""The random keys that follow from a user's seed."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray


def root_key(seed: int, stream: int = 0) -> PRNGKeyArray:
    """Philox, because on a CPU it compiles and runs faster than JAX's default generator."""
    words = np.random.SeedSequence(seed, spawn_key=(stream,)).generate_state(2)
    return jax.random.wrap_key_data(jax.device_put(words), impl="philox4x32")


def poisson_key(key: PRNGKeyArray) -> PRNGKeyArray:
    """A key of the only kind that `jax.random.poisson` takes."""
    return jax.random.wrap_key_data(jax.random.bits(key, (2,), jnp.uint32), impl="threefry2x32")
