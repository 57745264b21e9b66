"""Maximising `sum(gain * log(x) - cost * x)` over the simplex.

With missing cells the cost differs among a component's loadings, so normalising the gains is not
enough, and the constraint needs its Lagrange multiplier. The temporal kernels add a term `-barrier
/ x`.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

_BISECTIONS = 60


def best_on_simplex(
    gain: Float[Array, "columns rank"], cost: Float[Array, "#columns rank"], floor: float = 0.0
) -> Float[Array, "columns rank"]:
    """Return `gain / (cost + multiplier)`, with the multiplier that makes each column sum to 1.

    An entry whose gain is negative goes to the `floor`.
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


def best_positive(
    gain: Float[Array, "#lines #rank"],
    cost: Float[Array, "#lines #rank"],
    barrier: Float[Array, "#lines #rank"] | float,
) -> Float[Array, "lines rank"]:
    """Return the x ≥ 0 that maximises `gain * log(x) - cost * x - barrier / x`, entry by entry.

    It is the root of a quadratic, in whichever form avoids cancellation for the sign of the gain.
    """
    root, tiny = jnp.sqrt(gain**2 + 4 * barrier * cost), jnp.finfo(gain.dtype).tiny
    return jnp.where(
        gain > 0, (gain + root) / (2 * cost), 2 * barrier / jnp.maximum(root - gain, tiny)
    )


def best_on_simplex_with_barrier(
    gain: Float[Array, "columns #rank"],
    cost: Float[Array, "columns rank"],
    barrier: Float[Array, "columns rank"],
    floor: float,
) -> Float[Array, "columns rank"]:
    """Return `best_positive` under the constraint that each column sums to 1.

    No gain may be negative.
    """
    excess, barrier = cost - cost.min(axis=0), jnp.maximum(barrier, floor**2)
    most = 2 * (gain + 0 * barrier).sum(axis=0) + 4 * jnp.sqrt(barrier).sum(axis=0) ** 2
    x = _summing_to_one(lambda multiplier: best_positive(gain, excess + multiplier, barrier), most)
    return jnp.maximum(x + (excess == 0) * (1 - x.sum(axis=0)) / (excess == 0).sum(axis=0), floor)


def _summing_to_one(
    entries: Callable[[Float[Array, " rank"]], Float[Array, "columns rank"]],
    most: Float[Array, " rank"],
) -> Float[Array, "columns rank"]:
    """Return `entries(multiplier)` at the multipliers, up to `most`, where each column sums to 1.

    The bisection is on a log scale, since a multiplier may lie very near zero.
    """

    def halve(
        _: Int[Array, ""], bounds: tuple[Float[Array, " rank"], Float[Array, " rank"]]
    ) -> tuple[Float[Array, " rank"], Float[Array, " rank"]]:
        middle = (bounds[0] + bounds[1]) / 2
        too_much = entries(jnp.exp(middle)).sum(axis=0) > 1
        return jnp.where(too_much, middle, bounds[0]), jnp.where(too_much, bounds[1], middle)

    bounds = jnp.log(most) - 60, jnp.log(most)
    return entries(jnp.exp(lax.fori_loop(0, _BISECTIONS, halve, bounds)[1]))
