"""The density proportional to `exp(slope * x - precision * x**2 / 2)` on x > 0.

It is a normal truncated at zero. In this form it stays right however far out in the tail zero lies,
and becomes the exponential distribution as the precision vanishes.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import log_ndtr, ndtr, ndtri
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

_TAIL_FROM = 5.0
_FRACTION_DEPTH = 14
_NEWTON_STEPS = 2


def sample_positive_normal(
    key: PRNGKeyArray, mean: ArrayLike, deviation: ArrayLike, shape: tuple[int, ...] | None = None
) -> Float[Array, "..."]:
    """A Normal(mean, deviation) draw, given that it is positive."""
    if shape is None:
        shape = jnp.broadcast_shapes(jnp.shape(mean), jnp.shape(deviation))
    bound = -jnp.asarray(mean, dtype=float) / deviation
    return _excess(jax.random.uniform(key, shape), bound) * deviation


def positive_normal_from_uniform(uniform: Array, slope: Array, precision: Array) -> Array:
    """The draw that `uniform` in [0, 1) gives by inversion."""
    deviation = _deviation(slope, precision)
    return jnp.maximum(
        deviation * _excess(uniform, -slope * deviation), jnp.finfo(slope.dtype).tiny
    )


def positive_normal_log_density(x: Array, slope: Array, precision: Array) -> Array:
    deviation = _deviation(slope, precision)
    bound, excess = -slope * deviation, x / deviation
    body = -((bound + excess) ** 2 + jnp.log(2 * jnp.pi)) / 2 - log_ndtr(-bound)
    tail = -excess * (bound + excess / 2) - jnp.log(_mills(jnp.maximum(bound, _TAIL_FROM)))
    return jnp.where(bound < _TAIL_FROM, body, tail) - jnp.log(deviation)


def _deviation(slope: Array, precision: Array) -> Array:
    """Finite at no precision: 1e9 deviations out, the tail is exponential to within rounding."""
    return 1 / jnp.maximum(jnp.sqrt(precision), -1e-9 * slope)


def _mills(x: Array) -> Array:
    """The normal's upper tail over its density, by Laplace's continued fraction."""
    fraction = x
    for depth in range(_FRACTION_DEPTH, 0, -1):
        fraction = x + depth / fraction
    return 1 / fraction


def _excess(uniform: Array, bound: Array) -> Array:
    """How far a standard normal above `bound` exceeds it, by inverting its upper tail."""
    uniform = uniform + jnp.finfo(uniform.dtype).eps / 2
    body = -ndtri(uniform * ndtr(-jnp.minimum(bound, _TAIL_FROM))) - bound

    def tail() -> Array:
        # Newton's method on the log of the tail probability, from where the Mills ratio is ignored.
        far, goal = jnp.maximum(bound, _TAIL_FROM), -jnp.log(uniform)
        excess = 2 * goal / (far + jnp.sqrt(far**2 + 2 * goal))
        for _ in range(_NEWTON_STEPS):
            ratio = _mills(far + excess)
            excess += ratio * (goal - excess * (far + excess / 2) + jnp.log(ratio / _mills(far)))
        return jnp.where(bound < _TAIL_FROM, body, excess)

    return jnp.maximum(lax.cond((bound < _TAIL_FROM).all(), lambda: body, tail), 0)
