"""Special functions in forms that keep their precision in float32."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike


def log_gamma_ratio(x: ArrayLike, step: ArrayLike) -> Array:
    """Return `lgamma(x + step) - lgamma(x)`, with an error relative to that difference.

    Subtracting the two terms would leave an error relative to their own size. Here both arguments
    move up by 5 through the recurrence, and Stirling's series is subtracted term by term. The
    series' own error is below 5e-10.
    """
    x, step = jnp.asarray(x), jnp.asarray(step)
    later = (
        (1 + step / (x + 1)) * (1 + step / (x + 2)) * (1 + step / (x + 3)) * (1 + step / (x + 4))
    )
    low, high = x + 5, x + 5 + step
    stirling = (high - 0.5) * jnp.log1p(step / low) + step * (jnp.log(low) - 1)
    return stirling + (_remainder(high) - _remainder(low)) - jnp.log1p(step / x) - jnp.log(later)


def digamma_difference(x: ArrayLike, step: ArrayLike) -> Array:
    """Return `digamma(x + step) - digamma(x)`, kept precise as in `log_gamma_ratio`."""
    x, step = jnp.asarray(x, dtype=float), jnp.asarray(step, dtype=float)
    low, high = x + 5, x + 5 + step
    first = sum(step / (x + n + step) / (x + n) for n in range(5))
    series = step / high / (2 * low) + _remainder_slope(high) - _remainder_slope(low)
    return first + jnp.log1p(step / low) + series


def _remainder_slope(x: Array) -> Array:
    """Return the derivative of `_remainder`."""
    square = 1 / x**2
    return -square * (1 / 12 - square * (1 / 120 - square * (1 / 252 - square / 240)))


def _remainder(x: Array) -> Array:
    """Return the terms of Stirling's series for `lgamma(x)` that vanish as x grows."""
    inverse = 1 / x
    square = inverse**2
    return inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680)))
