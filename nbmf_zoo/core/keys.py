"""The random keys that follow from a user's seed."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from nbmf_zoo.core.forks import require_unforked
from nbmf_zoo.core.philox import PHILOX


def root_key(seed: int, stream: int = 0) -> PRNGKeyArray:
    """Return the key from which a run's randomness follows. Each `stream` is independent.

    The key is for the Philox generator, which on a CPU compiles and runs faster than JAX's default.
    """
    require_unforked()
    words = np.random.SeedSequence(seed, spawn_key=(stream,)).generate_state(2)
    return jax.random.wrap_key_data(jax.device_put(words), impl=PHILOX)


def poisson_key(key: PRNGKeyArray) -> PRNGKeyArray:
    """Derive a Threefry key from `key`, since `jax.random.poisson` takes no other kind."""
    return jax.random.wrap_key_data(jax.random.bits(key, (2,), jnp.uint32), impl="threefry2x32")


def two_uniforms(key: PRNGKeyArray, shape: tuple[int, ...], rank: int) -> tuple[Array, Array]:
    """Return numbers from -1 to 1 for each component of each row, and of each column.

    A line's numbers do not depend on how many lines there are, so padding leaves a start as it is.
    They come from one draw, which compiles faster than two.
    """
    drawn = jax.random.uniform(key, (max(shape), 2, rank), minval=-1)
    return drawn[: shape[0], 0], drawn[: shape[1], 1]
