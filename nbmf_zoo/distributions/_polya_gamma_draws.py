"""Drawing from PG(b, c), the sum over k from 1 of Gamma(b) / (2 π² (k − ½)² + c² / 2).

Up to b = 1 the draw is by rejection, from the first term of the density's alternating series
(Polson, Scott and Windle 2013). Above, the first terms of the sum are drawn, and a shifted inverse
Gaussian with the same three cumulants stands in for the rest.
"""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from nbmf_zoo.distributions._gamma import log_gamma_from_one
from nbmf_zoo.distributions._rejection import by_rejection, standard_normal

GAMMA_TERMS = 4
# From this |c| the whole distribution is nearer to an inverse Gaussian than the rest of it is.
NO_TERMS_FROM = 12.0

_SUMMED_TERMS = 16
_LARGEST_TILT = 1e6


def sample_polya_gamma(
    key: PRNGKeyArray, b: ArrayLike, c: ArrayLike, shape: tuple[int, ...] | None = None
) -> Float[Array, "..."]:
    """A PG(b, c) draw; NaN unless b is positive and both are finite.

    It is exact up to b = 1. Above, its distribution function is within 5e-5 of the true one. It is
    fastest when b is the constant 1, and has no gradient.
    """
    if shape is None:
        shape = jnp.broadcast_shapes(jnp.shape(b), jnp.shape(c))
    unit = not isinstance(b, jax.core.Tracer) and bool((np.asarray(b) == 1).all())
    return _sample(key, b, c, tuple(shape), unit)


@partial(jax.jit, static_argnames=("shape", "unit"))
def _sample(key: PRNGKeyArray, b: Array, c: Array, shape: tuple[int, ...], unit: bool) -> Array:
    dtype = jnp.result_type(b, c, float)
    b, c = (jnp.broadcast_to(lax.stop_gradient(jnp.asarray(x, dtype)), shape) for x in (b, c))
    valid = (b > 0) & jnp.isfinite(b) & jnp.isfinite(c)
    b, c = jnp.where(valid, b, 1), jnp.where(valid, jnp.abs(c), 0)
    if unit:
        draws = by_rejection(key, _propose_unit, 3, c)
    else:
        small_key, key = jax.random.split(key)
        # Where it is not needed, a tiny b has the first proposal accepted.
        exact = partial(by_rejection, small_key, _propose, 3, jnp.where(b <= 1, b, 1e-6), c)
        small = lax.cond((b <= 1).any(), exact, lambda: b)
        draws = jnp.where(b <= 1, small, _by_terms(key, jnp.maximum(b, 1), c))
    return jnp.where(valid, jnp.maximum(draws, jnp.finfo(dtype).tiny), jnp.nan)


def _inverse_gaussian(normal: Array, uniform: Array, inverse_mean: Any, shape: Any) -> Array:
    """Michael, Schucany and Haas (1976), in a form that allows an infinite mean."""
    half = normal**2 / (2 * shape)
    reciprocal = inverse_mean + half + jnp.sqrt(half) * jnp.sqrt(half + 2 * inverse_mean)
    smaller = uniform * (reciprocal + inverse_mean) <= reciprocal
    return jnp.where(smaller, 1 / reciprocal, reciprocal / inverse_mean / inverse_mean)


def _first_term(uniforms: Array, b: Array | float, c: Array) -> Array:
    """Four times a candidate. At least 2^-b of them are accepted."""
    scaled = _inverse_gaussian(standard_normal(uniforms[0]), uniforms[1], b * c / 2, 1.0)
    return b**2 * scaled


def _propose_unit(uniforms: Float[Array, "3 n"], c: Float[Array, " n"]) -> Float[Array, " n"]:
    """At b = 1 the density has a second series, and one of the two reaches rounding in 4 terms."""
    x = _first_term(uniforms, 1.0, c)
    left, right = 2 / x, math.pi**2 * x / 2
    ratio = jnp.exp(-2 * jnp.maximum(left, right))
    series = 1 - ratio * (3 - ratio**2 * (5 - 7 * ratio**3))
    leading = (math.pi / 2 * x) * jnp.sqrt(math.pi / 2 * x) * jnp.exp((left - right) / 4)
    chance = series * jnp.where(left > right, 1, leading)
    return jnp.where(1 - uniforms[2] <= chance, x / 4, jnp.inf)


def _propose(uniforms: Float[Array, "3 n"], b: Array, c: Array) -> Float[Array, " n"]:
    # The mass beyond `farthest` is below the rounding of a uniform, and so is the rest of the sum.
    digits = -math.log(jnp.finfo(c.dtype).eps)
    farthest = 8 * digits / math.pi**2
    x = _first_term(uniforms, b, c)
    squared, step = jnp.exp(-4 / x), jnp.exp(-2 * (1 + b) / x)
    chance, term = jnp.ones_like(x), -step
    for n in range(1, math.ceil(math.sqrt(farthest * digits / 2)) + 1):
        chance += (2 * n + b) * term
        step *= squared
        term *= -step * (n + b) / (n + 1)
    return jnp.where((1 - uniforms[2] <= chance) & (x < farthest), x / 4, jnp.inf)


def _weight(k: Array | float, c: Array) -> Array:
    return 1 / (2 * math.pi**2 * (k - 0.5) ** 2 + c**2 / 2)


def mean_of_unit(c: Array) -> Array:
    """The mean of PG(1, c)."""
    near_zero = jnp.abs(c) < 1e-3
    safe = jnp.where(near_zero, 1, c)
    return jnp.where(near_zero, 1 / 4 - c**2 / 48, jnp.tanh(safe / 2) / (2 * safe))


def _later_powers(c: Array, n: int, first: int) -> Array:
    """The sum of the n-th powers of the weights: after the `first` few, or all of them at large c.

    The closed forms would cancel at small c, where the sums converge fast.
    """
    far = jnp.maximum(jnp.abs(c), NO_TERMS_FROM)
    tanh, inverse = jnp.tanh(far / 2), 1 / far
    if n == 2:
        whole = (2 * tanh * inverse - (1 - tanh**2)) * inverse**2 / 4
    else:
        whole = (6 * tanh * inverse**2 - (1 - tanh**2) * (3 * inverse + tanh)) * inverse**3 / 8
    edge = _weight(_SUMMED_TERMS + 0.5, c * math.sqrt((2 * n - 1) / (2 * n + 1)))
    summed = lax.fori_loop(
        first + 1,
        _SUMMED_TERMS + 1,
        lambda k, total: total + _weight(k, c) ** n,
        _SUMMED_TERMS * edge**n / (2 * n - 1),
        unroll=4,
    )
    return jnp.where(jnp.abs(c) < NO_TERMS_FROM, summed, whole)


def variance_of_unit(c: Array) -> Array:
    return _later_powers(c, 2, 0)


def _drawn(c: Array, gammas: Array) -> Array:
    """The weighted sum of the first terms, where they are drawn."""
    total = lax.fori_loop(
        0, GAMMA_TERMS, lambda k, total: total + gammas[k] * _weight(k + 1, c), jnp.zeros_like(c)
    )
    return jnp.where(c < NO_TERMS_FROM, total, 0)


def remainder(c: Array) -> tuple[Array, Array, Array]:
    """For b = 1: the stand-in's shift, and its inverse Gaussian's mean and variance."""
    squares, cubes = (_later_powers(c, n, GAMMA_TERMS) for n in (2, 3))
    mean = 1.5 * squares * (squares / cubes)
    return mean_of_unit(c) - _drawn(c, jnp.ones(GAMMA_TERMS, c.dtype)) - mean, mean, squares


def _by_terms(key: PRNGKeyArray, b: Array, c: Array) -> Array:
    gamma_key, key = jax.random.split(key)
    # Beyond the largest tilt, where the cubes would underflow, only the scale changes.
    tilt = jnp.minimum(c, _LARGEST_TILT)
    gammas = jnp.exp(log_gamma_from_one(gamma_key, jnp.broadcast_to(b, (GAMMA_TERMS, *b.shape))))
    shift, mean, variance = remainder(tilt)

    def of_mean_one(uniforms: Array, shape: Array) -> Array:
        return _inverse_gaussian(standard_normal(uniforms[0]), uniforms[1], 1.0, shape)

    # Nothing is rejected. In lanes it vectorises, which as part of one long expression it does not.
    rest = by_rejection(key, of_mean_one, 2, b * mean * (mean / variance))
    return (_drawn(tilt, gammas) + b * (shift + mean * rest)) * (
        _LARGEST_TILT / jnp.maximum(c, _LARGEST_TILT)
    )
