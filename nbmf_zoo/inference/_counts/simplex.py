"""Maximising `sum(gain * log(x) - cost * x)` over the simplex, as missing cells require."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

_BISECTIONS = 60


def best_on_simplex(
    gain: Float[Array, "columns rank"], cost: Float[Array, "#columns rank"], floor: float = 0.0
) -> Float[Array, "columns rank"]:
    """`x = gain / (cost + multiplier)`, with the multiplier that makes each column sum to 1.

    An entry of negative gain goes to the `floor`.
    """
    free, tiny = gain >= 0, jnp.finfo(gain.dtype).tiny
    gain = jnp.maximum(gain, 0)
    total = jnp.maximum(gain.sum(axis=0), tiny)
    if len(cost) == 1:
        return jnp.maximum(gain / total, floor)
    excess = jnp.maximum(cost - jnp.where(free, cost, jnp.inf).min(axis=0), 0)

    def halve(_: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bounds[0] + bounds[1]) / 2
        too_much = (gain / (excess + jnp.exp(middle))).sum(axis=0) > 1
        return jnp.where(too_much, middle, bounds[0]), jnp.where(too_much, bounds[1], middle)

    # On a log scale, since the multiplier may lie very near its least value.
    bounds = jnp.log(total) - 60, jnp.log(total)
    x = gain / (
        excess + jnp.maximum(jnp.exp(lax.fori_loop(0, _BISECTIONS, halve, bounds)[1]), tiny)
    )
    # If the cheapest entries have no gain, the sum may fall short, and they take the remainder.
    cheapest = free & (excess == 0)
    x += cheapest * jnp.maximum(1 - x.sum(axis=0), 0) / jnp.maximum(cheapest.sum(axis=0), 1)
    return jnp.maximum(x, floor)
