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
    """Draw a normal variable that is conditioned on being positive.

        x ~ Normal(mean, deviation), given that x > 0

    The draw is by inversion, and stays accurate however far out in the tail zero lies.

    Args:
        key: A JAX random key.
        mean: The normal's mean before it is truncated.
        deviation: The normal's standard deviation before it is truncated.
        shape: The shape of the result. By default the parameters are broadcast together.

    Examples:
        A hundred deviations out, the draws are nearly exponential, with a mean of 1/100:

        >>> import nbmf_zoo as nz
        >>> import jax
        >>> x = nz.distributions.sample_positive_normal(jax.random.key(0), -100.0, 1.0, (1000,))
        >>> bool((x > 0).all()), round(float(x.mean()), 2)
        (True, 0.01)
    """
    if shape is None:
        shape = jnp.broadcast_shapes(jnp.shape(mean), jnp.shape(deviation))
    bound = -jnp.asarray(mean, dtype=float) / deviation
    return _excess(jax.random.uniform(key, shape), bound) * deviation


def positive_normal_from_uniform(uniform: Array, slope: Array, precision: Array) -> Array:
    """Return the draw from this module's density that `uniform` in [0, 1) gives by inversion."""
    deviation = _deviation(slope, precision)
    return jnp.maximum(
        deviation * _excess(uniform, -slope * deviation), jnp.finfo(slope.dtype).tiny
    )


def positive_normal_log_density(x: Array, slope: Array, precision: Array) -> Array:
    """Return the logarithm of this module's density at x, with its normalising constant."""
    deviation = _deviation(slope, precision)
    bound, excess = -slope * deviation, x / deviation
    body = -((bound + excess) ** 2 + jnp.log(2 * jnp.pi)) / 2 - log_ndtr(-bound)
    tail = -excess * (bound + excess / 2) - jnp.log(_mills(jnp.maximum(bound, _TAIL_FROM)))
    return jnp.where(bound < _TAIL_FROM, body, tail) - jnp.log(deviation)


def _deviation(slope: Array, precision: Array) -> Array:
    """Return the normal's standard deviation, capped so that it is finite at zero precision.

    Under a negative slope, the cap keeps zero within 1e9 deviations of the mean. That far out, the
    tail is exponential to within rounding.
    """
    return 1 / jnp.maximum(jnp.sqrt(precision), -1e-9 * slope)


def _mills(x: Array) -> Array:
    """Return the Mills ratio, the normal's upper tail over its density, for x from `_TAIL_FROM`.

    It is computed by Laplace's continued fraction.
    """
    fraction = x
    for depth in range(_FRACTION_DEPTH, 0, -1):
        fraction = x + depth / fraction
    return 1 / fraction


def _excess(uniform: Array, bound: Array) -> Array:
    """Return how far a standard normal above `bound` exceeds it, by inverting its upper tail."""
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
