"""Categorical draws by inverting the running sum of the weights."""

import math
from itertools import accumulate

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int

_UNROLLED_UP_TO = 6
_TWO_LEVELS_FROM = 48


def pick(
    uniform: Float[Array, "*batch"], weights: Float[Array, "*batch k"]
) -> Int[Array, "*batch"]:
    """Return the category that `uniform` in [0, 1) selects, in proportion to the `weights`.

    The weights need not sum to 1. A category of weight zero is never selected.
    """
    *batch, size = weights.shape
    if size <= _UNROLLED_UP_TO:
        *running, total = accumulate(jnp.unstack(weights, axis=-1))
        passed = ((part <= uniform * total) & (part < total) for part in running)
        return sum(passed, jnp.zeros(batch, int))
    if size < _TWO_LEVELS_FROM:
        return _invert(uniform, weights)[0]
    # A block first and then a category within it, which takes far fewer running sums.
    width = math.isqrt(size - 1) + 1
    blocks = -(-size // width)
    totals = _product(weights, np.arange(size)[:, None] // width == np.arange(blocks))
    block, uniform = _invert(uniform, totals)
    padded = jnp.pad(weights, [(0, 0)] * len(batch) + [(0, blocks * width - size)])
    split = padded.reshape(*batch, blocks, width)
    within = jnp.take_along_axis(split, block[..., None, None], axis=-2, mode="clip")[..., 0, :]
    return block * width + _invert(uniform, within)[0]


def category_type(size: int) -> DTypeLike:
    """Return the narrowest integer type that can number this many categories from 0."""
    return jnp.int8 if size <= 2**7 else jnp.int16 if size <= 2**15 else jnp.int32


def _invert(uniform: Array, weights: Array) -> tuple[Array, Array]:
    """Return the selected category, and how far into its weight `uniform` falls, from 0 to 1.

    That fraction is again uniform, so it can select within a block without a new random number.
    """
    size = weights.shape[-1]
    # On a CPU this product is several times faster than `cumsum`.
    running = jnp.where(weights > 0, _product(weights, np.tri(size).T), -1)
    target = (uniform * running.max(axis=-1))[..., None]
    chosen = jnp.where(running >= target, jnp.arange(size), size - 1).min(axis=-1)
    beyond = jnp.where(jnp.arange(size) == chosen[..., None], (running - target) / weights, 0)
    return chosen, jnp.clip(1 - beyond.sum(axis=-1), 0, 1)


def _product(weights: Array, pattern: np.ndarray) -> Array:
    return jnp.matmul(weights, pattern.astype(weights.dtype), precision="highest")
