"""Categorical draws by inverting the running sum of the weights."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int


def pick(
    uniform: Float[Array, "*batch"], weights: Float[Array, "*batch k"]
) -> Int[Array, "*batch"]:
    """The category that `uniform` in [0, 1) selects. One of weight zero is never selected."""
    size = weights.shape[-1]
    # On a CPU this product is several times faster than `cumsum`.
    triangle = jnp.triu(jnp.ones((size, size), weights.dtype))
    running = jnp.where(weights > 0, jnp.matmul(weights, triangle, precision="highest"), -1)
    target = uniform * running.max(axis=-1)
    return jnp.where(running >= target[..., None], jnp.arange(size), size - 1).min(axis=-1)
