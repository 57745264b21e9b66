"""A Gamma distribution with an atom at zero."""

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, PRNGKeyArray
from numpyro.distributions import constraints

from nbmf_zoo.distributions._gamma import sample_gamma


class SpikeGamma(dist.Distribution):
    """A Gamma variable that is replaced by zero with some probability.

        x = 0 with probability spike, and otherwise x ~ Gamma(concentration, rate)

    `log_prob` is the log of that probability at zero, and a log density elsewhere.

    Attributes:
        spike: The probability of zero.
        concentration: The Gamma's shape.
        rate: The Gamma's rate.
    """

    support = constraints.nonnegative
    pytree_data_fields = ("spike", "concentration", "rate")

    def __init__(self, spike: Array, concentration: Array, rate: Array) -> None:
        self.spike, self.concentration, self.rate = jnp.broadcast_arrays(spike, concentration, rate)
        super().__init__(self.spike.shape)

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        spike_key, key = jax.random.split(key)
        slab = sample_gamma(key, self.concentration, self.rate, self.shape(sample_shape))
        return jnp.where(jax.random.uniform(spike_key, slab.shape) < self.spike, 0, slab)

    def log_prob(self, value: Array) -> Array:
        slab = dist.Gamma(self.concentration, self.rate).log_prob(jnp.where(value > 0, value, 1))
        return jnp.where(value > 0, jnp.log1p(-self.spike) + slab, jnp.log(self.spike))
