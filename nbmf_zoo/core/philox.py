"""The Philox-4x32 generator (Salmon and others, 2011), in a form that compiles quickly on a CPU.

It gives the numbers of JAX 0.12's own `"philox4x32"`. That writes out its ten rounds, and XLA then
copies them into everything that uses a key, which is nearly half of the time to compile a sampler.
Here keys and other short arrays go through a loop of ten rounds, which XLA compiles once.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.random import define_prng_impl
from jaxtyping import Array, ArrayLike, UInt32

_ROUNDS = 10
_MULTIPLIERS = np.uint32(0xD2511F53), np.uint32(0xCD9E8D57)
_KEY_STEPS = np.uint32(0x9E3779B9), np.uint32(0xBB67AE85)
# A loop over longer arrays would run more slowly than the rounds written out.
_LONGEST_IN_A_LOOP = 32

_Key = UInt32[Array, "2"]
_Words = tuple[Array, ...]


@partial(jax.jit, static_argnames="place")
def _hashed(key: _Key, counters: Array, place: int) -> _Words:
    """Return four random words for each counter, which is the word `place` among zeros."""

    def one_round(number: ArrayLike, words: _Words) -> _Words:
        bumped = [key[i] + jnp.uint32(number) * step for i, step in enumerate(_KEY_STEPS)]
        return (
            lax.mulhi(_MULTIPLIERS[1], words[2]) ^ words[1] ^ bumped[0],
            _MULTIPLIERS[1] * words[2],
            lax.mulhi(_MULTIPLIERS[0], words[0]) ^ words[3] ^ bumped[1],
            _MULTIPLIERS[0] * words[0],
        )

    words = tuple(counters if i == place else jnp.zeros_like(counters) for i in range(4))
    if counters.size <= _LONGEST_IN_A_LOOP and jax.default_backend() == "cpu":
        return lax.fori_loop(np.uint32(0), np.uint32(_ROUNDS), one_round, words)
    for number in range(_ROUNDS):
        words = one_round(number, words)
    return words


def _counted(shape: tuple[int, ...]) -> Array:
    if (size := math.prod(shape)) > 2**32:
        raise ValueError(f"One draw may have at most 2^32 numbers, not {size:,}.")
    return lax.iota(np.uint32, size).reshape(shape)


def _seed(seed: Array) -> _Key:
    return jax.random.key_data(jax.random.key(seed, impl="philox4x32"))


def _split(key: _Key, shape: tuple[int, ...]) -> Array:
    return jnp.stack(_hashed(key, _counted(shape), place=3)[:2], axis=-1)


def _fold_in(key: _Key, number: ArrayLike) -> _Key:
    return jnp.stack(_hashed(key, jnp.asarray(number, np.uint32), place=3)[:2])


def _bits(key: _Key, width: int, shape: tuple[int, ...]) -> Array:
    words = _hashed(key, _counted(shape), place=1)
    high, low = words[0] ^ words[1], words[2] ^ words[3]
    if width == 64:
        return high.astype(np.uint64) << 32 | low
    return (high ^ low).astype(f"uint{width}")


PHILOX = define_prng_impl(
    key_shape=(2,),
    seed=_seed,
    split=_split,
    random_bits=_bits,
    fold_in=_fold_in,
    name="nbmf_zoo_philox",
    tag="nzphx",
)
