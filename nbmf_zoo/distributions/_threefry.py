"""Uniform numbers by counter: Threefry-2x32 with 20 rounds (Salmon and others, 2011).

It is JAX's default generator, written as one expression. So it needs no new key for each round of a
loop, and a CPU runs it in vectors, at a third of the cost of `jax.random.uniform`.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, UInt32

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


def words_of(key: PRNGKeyArray) -> UInt32[Array, "2"]:
    """Return the two words of a Threefry key, drawn from a JAX key of any kind."""
    return jax.random.bits(key, (2,), jnp.uint32)


@partial(jax.jit, static_argnames=("shape", "dtype"))
def counted_uniforms(
    words: UInt32[Array, "2"], number: ArrayLike, shape: tuple[int, ...], dtype: DTypeLike
) -> Float[Array, "..."]:
    """Return uniform numbers in [0, 1), on the same grid of values as `jax.random.uniform`.

    With the same `words`, each `number` gives an independent array.
    """
    places = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    bits, more = threefry(words, places, jnp.asarray(number, jnp.uint32))
    digits, width = jnp.finfo(dtype).nmant, 32
    if digits > width:
        bits, width = bits.astype(jnp.uint64) << 32 | more, 64
    return (bits >> width - digits).astype(f"int{width}").astype(dtype) * 2.0**-digits


def threefry(words: UInt32[Array, "2"], left: Array, right: Array) -> tuple[Array, Array]:
    """Return the two random words that the key `words` gives each counter `(left, right)`."""
    keys = words[0], words[1], words[0] ^ words[1] ^ _PARITY
    left, right = left + keys[0], right + keys[1]
    for group in range(1, 6):
        for turn in _ROTATIONS[1 - group % 2]:
            left += right
            right = (right << turn | right >> 32 - turn) ^ left
        left, right = left + keys[group % 3], right + (keys[(group + 1) % 3] + np.uint32(group))
    return left, right
