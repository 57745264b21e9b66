"""Maximising `sum(gain * log(x) - cost * x)` over the simplex, as missing cells require."""

from collections.abc import Callable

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

    x = _summing_to_one(lambda multiplier: gain / jnp.maximum(excess + multiplier, tiny), total)
    # If the cheapest entries have no gain, the sum may fall short, and they take the remainder.
    cheapest = free & (excess == 0)
    x += cheapest * jnp.maximum(1 - x.sum(axis=0), 0) / jnp.maximum(cheapest.sum(axis=0), 1)
    return jnp.maximum(x, floor)


def best_positive(gain: Array, cost: Array, barrier: Array | float) -> Array:
    """The x from 0 that maximises `gain * log(x) - cost * x - barrier / x`."""
    root, tiny = jnp.sqrt(gain**2 + 4 * barrier * cost), jnp.finfo(gain.dtype).tiny
    return jnp.where(
        gain > 0, (gain + root) / (2 * cost), 2 * barrier / jnp.maximum(root - gain, tiny)
    )


def best_on_simplex_with_barrier(gain: Array, cost: Array, barrier: Array, floor: float) -> Array:
    """`best_positive` for each entry, each column summing to 1. No gain may be negative."""
    excess, barrier = cost - cost.min(axis=0), jnp.maximum(barrier, floor**2)
    most = 2 * (gain + 0 * barrier).sum(axis=0) + 4 * jnp.sqrt(barrier).sum(axis=0) ** 2
    x = _summing_to_one(lambda multiplier: best_positive(gain, excess + multiplier, barrier), most)
    return jnp.maximum(x + (excess == 0) * (1 - x.sum(axis=0)) / (excess == 0).sum(axis=0), floor)


def _summing_to_one(entries: Callable[[Array], Array], most: Array) -> Array:
    """Bisect each column's multiplier on a log scale, since it may lie very near zero."""

    def halve(_: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bounds[0] + bounds[1]) / 2
        too_much = entries(jnp.exp(middle)).sum(axis=0) > 1
        return jnp.where(too_much, middle, bounds[0]), jnp.where(too_much, bounds[1], middle)

    bounds = jnp.log(most) - 60, jnp.log(most)
    return entries(jnp.exp(lax.fori_loop(0, _BISECTIONS, halve, bounds)[1]))
