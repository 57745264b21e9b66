"""Drawing from PG(b, c), the sum over k from 1 of Gamma(b) / (2 π² (k − ½)² + c² / 2).

Up to b = 1 the draw is by rejection, from the first term of the density's alternating series
(Polson, Scott and Windle 2013). Above, the first terms of the sum are drawn, and a shifted inverse
Gaussian with the same three cumulants stands in for the rest.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from nbmf_zoo.distributions._gamma import log_gamma_from_one
from nbmf_zoo.distributions._rejection import by_rejection, standard_normal

GAMMA_TERMS = 4
# From this |c| on, no term is drawn: a shifted inverse Gaussian then fits the whole sum better than
# it fits the rest.
NO_TERMS_FROM = 12.0

_SUMMED_TERMS = 16
_LARGEST_TILT = 1e6


def sample_polya_gamma(
    key: PRNGKeyArray, b: ArrayLike, c: ArrayLike, shape: tuple[int, ...] | None = None
) -> Float[Array, "..."]:
    """Draw a Pólya-Gamma variable PG(b, c).

        g[k] ~ Gamma(b, 1), for k = 1, 2, ...
        x = sum over k of g[k] / (2 π² (k − ½)² + c² / 2)

    The draw is exact up to b = 1. For larger b, its distribution function is within 5e-5 of the
    true one. It is fastest when b is the constant 1, and has no gradient.

    Args:
        key: A JAX random key.
        b: The Pólya-Gamma's shape. The result is NaN unless it is positive and finite.
        c: The tilt. The result is NaN unless it is finite.
        shape: The shape of the result. By default the parameters are broadcast together.

    Examples:
        >>> import nbmf_zoo as nz
        >>> import jax
        >>> x = nz.distributions.sample_polya_gamma(jax.random.key(0), 1.0, 0.0, (1000,))
        >>> bool(abs(x.mean() - 1 / 4) < 0.03)
        True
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
        # Entries with b > 1 do not use this draw. They get a tiny b, which is accepted at once.
        exact = partial(by_rejection, small_key, _propose, 3, jnp.where(b <= 1, b, 1e-6), c)
        small = lax.cond((b <= 1).any(), exact, lambda: b)
        draws = jnp.where(b <= 1, small, _by_terms(key, jnp.maximum(b, 1), c))
    return jnp.where(valid, jnp.maximum(draws, jnp.finfo(dtype).tiny), jnp.nan)


def _inverse_gaussian(
    normal: Array, uniform: Array, inverse_mean: Array | float, shape: Array | float
) -> Array:
    """Return the inverse Gaussian draw that a standard normal and a uniform number give.

    The method is that of Michael, Schucany and Haas (1976), in a form that allows an infinite mean.
    """
    half = normal**2 / (2 * shape)
    reciprocal = inverse_mean + half + jnp.sqrt(half) * jnp.sqrt(half + 2 * inverse_mean)
    smaller = uniform * (reciprocal + inverse_mean) <= reciprocal
    return jnp.where(smaller, 1 / reciprocal, reciprocal / inverse_mean / inverse_mean)


def _first_term(uniforms: Array, b: Array | float, c: Array) -> Array:
    """Return four times a candidate, drawn from the first term of the density's series.

    A share of at least 2^-b of such candidates is accepted.
    """
    scaled = _inverse_gaussian(standard_normal(uniforms[0]), uniforms[1], b * c / 2, 1.0)
    return b**2 * scaled


def _propose_unit(uniforms: Float[Array, "3 n"], c: Float[Array, " n"]) -> Float[Array, " n"]:
    """Make one try at PG(1, c) per entry, and return the candidate, or infinity if rejected.

    At b = 1 the density has a second series, and one of the two converges to rounding in 4 terms.
    """
    x = _first_term(uniforms, 1.0, c)
    left, right = 2 / x, math.pi**2 * x / 2
    ratio = jnp.exp(-2 * jnp.maximum(left, right))
    series = 1 - ratio * (3 - ratio**2 * (5 - 7 * ratio**3))
    leading = (math.pi / 2 * x) * jnp.sqrt(math.pi / 2 * x) * jnp.exp((left - right) / 4)
    chance = series * jnp.where(left > right, 1, leading)
    return jnp.where(1 - uniforms[2] <= chance, x / 4, jnp.inf)


def _propose(uniforms: Float[Array, "3 n"], b: Array, c: Array) -> Float[Array, " n"]:
    """Make one try at PG(b, c) for b up to 1, and return the candidate, or infinity if rejected."""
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
    """Return the weight of the k-th Gamma variable in the sum that defines PG(b, c)."""
    return 1 / (2 * math.pi**2 * (k - 0.5) ** 2 + c**2 / 2)


def mean_of_unit(c: Array) -> Array:
    """Return the mean of PG(1, c), which is `tanh(c / 2) / (2 c)`, and 1/4 at c = 0."""
    near_zero = jnp.abs(c) < 1e-3
    safe = jnp.where(near_zero, 1, c)
    return jnp.where(near_zero, 1 / 4 - c**2 / 48, jnp.tanh(safe / 2) / (2 * safe))


def _later_powers(c: Array, n: int, first: int) -> Array:
    """Return the sum of the weights' n-th powers, for n = 2 or 3, without the `first` few terms.

    From `NO_TERMS_FROM` on, no term is left out and a closed form is used. At smaller c the closed
    forms would cancel, but the sums converge fast.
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
    """Return the weighted sum of the first `GAMMA_TERMS` terms, or 0 from `NO_TERMS_FROM` on."""
    total = lax.fori_loop(
        0, GAMMA_TERMS, lambda k, total: total + gammas[k] * _weight(k + 1, c), jnp.zeros_like(c)
    )
    return jnp.where(c < NO_TERMS_FROM, total, 0)


def remainder(c: Array) -> tuple[Array, Array, Array]:
    """Return the shift, mean and variance of the inverse Gaussian for the terms not drawn.

    The mean is that before the shift. All three are for b = 1, and grow in proportion to b.
    """
    squares, cubes = (_later_powers(c, n, GAMMA_TERMS) for n in (2, 3))
    mean = 1.5 * squares * (squares / cubes)
    return mean_of_unit(c) - _drawn(c, jnp.ones(GAMMA_TERMS, c.dtype)) - mean, mean, squares


def _by_terms(key: PRNGKeyArray, b: Array, c: Array) -> Array:
    """Draw PG(b, c) for b from 1, as its first terms plus an inverse Gaussian for the rest."""
    gamma_key, key = jax.random.split(key)
    # Beyond the largest tilt, where the cubes would underflow, only the scale changes.
    tilt = jnp.minimum(c, _LARGEST_TILT)
    gammas = jnp.exp(log_gamma_from_one(gamma_key, jnp.broadcast_to(b, (GAMMA_TERMS, *b.shape))))
    shift, mean, variance = remainder(tilt)

    def of_mean_one(uniforms: Array, shape: Array) -> Array:
        return _inverse_gaussian(standard_normal(uniforms[0]), uniforms[1], 1.0, shape)

    # Nothing is rejected here. `by_rejection` is used because XLA vectorises the draw inside its
    # loop, and does not as part of one long expression.
    rest = by_rejection(key, of_mean_one, 2, b * mean * (mean / variance))
    return (_drawn(tilt, gammas) + b * (shift + mean * rest)) * (
        _LARGEST_TILT / jnp.maximum(c, _LARGEST_TILT)
    )
