"""Normal cells of which some are known only to lie at or below their value."""

import jax.numpy as jnp
import numpyro.distributions as dist
from jax.scipy.special import log_ndtr
from jax.scipy.stats import norm
from jaxtyping import Array

from nbmf_zoo.distributions._truncated_normal import positive_normal_from_uniform


class CensoredNormal(dist.Normal):
    """A normal distribution whose `log_prob` is that of the lower tail in the `censored` cells.

    Its moments and its draws are those of the true values, which no limit hides.
    """

    pytree_data_fields = ("censored",)

    def __init__(self, loc: Array, scale: Array, censored: Array) -> None:
        self.censored = censored
        super().__init__(loc, scale, validate_args=False)

    def log_prob(self, value: Array) -> Array:
        gap = jnp.where(self.censored, (value - self.loc) / self.scale, 0)
        return jnp.where(self.censored, log_ndtr(gap), super().log_prob(value))


def uncensored(
    uniforms: Array, values: Array, censored: Array, mean: Array, precision: Array
) -> Array:
    """Return the values, with a normal draw from below each one that is `censored` in its place."""
    # A cell far out in a tail takes longer, so the others are given a limit at their mean.
    slope = jnp.where(censored, values - mean, 0) * precision
    return values - censored * positive_normal_from_uniform(uniforms, slope, precision + 0 * slope)


def standard_below(limit: Array) -> tuple[Array, Array, Array]:
    """Return the mean, variance and entropy of a standard normal that is below `limit`."""
    log_chance = log_ndtr(limit)
    mean = -jnp.exp(norm.logpdf(limit) - log_chance)
    entropy = log_chance + (jnp.log(2 * jnp.pi) + 1 + limit * mean) / 2
    return mean, jnp.clip(1 + mean * (limit - mean), 0, 1), entropy
