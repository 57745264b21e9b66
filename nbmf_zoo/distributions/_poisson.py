"""Poisson and binomial draws that stay right at large sizes, from any kind of JAX key.

`jax.random.poisson` takes only Threefry keys, and weighs its proposals in float32 whatever the
precision. That inflates the variance by three quarters at a rate of 1e8.
"""

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, PRNGKeyArray

from nbmf_zoo.core.keys import poisson_key

# From this rate on, the expansion of the quantile errs less than JAX's sampler does.
_LARGE = 1000.0


class Poisson(dist.Poisson):
    """NumPyro's Poisson distribution, with the draws of `sample_poisson`.

    The draws are whole numbers in a floating type, since an integer type would cap a large one.
    """

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        rate = jnp.broadcast_to(jnp.asarray(self.rate, float), sample_shape + self.batch_shape)
        return _counts(key, rate)


def sample_poisson(key: PRNGKeyArray, rate: Array, *, positive: bool = False) -> Array:
    """Draw Poisson counts as floats. If `positive`, they are conditioned on not being zero.

    Given that a Poisson process has an event, the time of its first is a truncated exponential, and
    the number of events after that is again Poisson.
    """
    first_key, key = jax.random.split(key)
    if positive:
        first = -jnp.log1p(jax.random.uniform(first_key, rate.shape) * jnp.expm1(-rate))
        rate = jnp.maximum(rate - first, 0)
    return positive + _counts(key, rate)


def sample_binomial(key: PRNGKeyArray, trials: Array, chance: Array) -> Array:
    """Draw binomial counts as floats.

    JAX's sampler multiplies a rounded logarithm by the trials, and so fails where they are many.
    There the count of the rarer outcome is all but Poisson, or else all but normal with a skew.
    """
    many = trials * jnp.finfo(trials.dtype).eps > 0.05
    exact = jax.random.binomial(key, jnp.where(many, 0, trials), chance)
    rare = jnp.minimum(chance, 1 - chance)
    mean, normal = trials * rare, jax.random.normal(jax.random.fold_in(key, 1), exact.shape)
    skewed = mean + jnp.sqrt(mean * (1 - rare)) * normal + (1 - 2 * rare) * (normal**2 - 1) / 6
    count = jnp.where(mean < 100, _counts(jax.random.fold_in(key, 2), mean), jnp.round(skewed))
    found = jnp.where(many, jnp.where(chance > 0.5, trials - count, count), exact)
    return found.astype(trials.dtype)


def large_quantile(rate: Array, normal: Array) -> Array:
    """Return the real number whose floor is the Poisson quantile at the level of `normal`.

    This is the expansion around the normal quantile, up to the term in 1 / rate. The distribution
    function that it implies is off by less than 1e-7 at a rate of 1,000, and by less above.
    """
    root, square = jnp.sqrt(rate), normal**2
    terms = (2 + square) / 6 - normal * (2 + square) / (72 * root)
    terms += (-16 + square * (7 + 3 * square)) / (810 * rate)
    return rate + (root * normal + terms)


def _counts(key: PRNGKeyArray, rate: Array) -> Array:
    large = rate >= _LARGE
    small = jax.random.poisson(poisson_key(key), jnp.where(large, 0, rate)).astype(rate.dtype)
    normal = jax.random.normal(jax.random.fold_in(key, 1), rate.shape, rate.dtype)
    return jnp.where(large, jnp.floor(large_quantile(jnp.maximum(rate, _LARGE), normal)), small)
