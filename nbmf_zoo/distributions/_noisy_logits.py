"""Bernoulli and negative binomial cells whose logit has normal noise, integrated out.

Both likelihoods are `exp(a ψ) / (1 + exp(ψ))^b` in the logit ψ, up to a constant.
"""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, PRNGKeyArray
from numpyro.distributions import constraints

from nbmf_zoo.distributions._poisson import Poisson
from nbmf_zoo.distributions._rejection import by_rejection, standard_normal
from nbmf_zoo.distributions._special import log_gamma_ratio

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(24)
_NEWTON_STEPS = 12


class NoisyLogit(NamedTuple):
    """The distribution of a cell's noisy logit ψ, given the cell's value.

        p(ψ) ∝ Normal(ψ; centre, 1 / precision) * exp(a ψ) / (1 + exp(ψ))^b

    Attributes:
        centre: The logit without noise.
        precision: The precision of the noise.
        a: The cell's value.
        b: 1 for a Bernoulli cell, and the value plus the dispersion for a negative binomial one.
    """

    centre: Array
    precision: Array
    a: Array
    b: Array

    def log_likelihood(self, logit: Array) -> Array:
        return -self.a * jax.nn.softplus(-logit) - (self.b - self.a) * jax.nn.softplus(logit)

    def slope(self, logit: Array) -> Array:
        """Return the derivative of the log likelihood alone."""
        return self.a * jax.nn.sigmoid(-logit) - (self.b - self.a) * jax.nn.sigmoid(logit)

    def curvature(self, logit: Array) -> Array:
        """Return minus the second derivative of the log density, the normal's part included."""
        return self.precision + self.b * jax.nn.sigmoid(logit) * jax.nn.sigmoid(-logit)

    def mode(self) -> Array:
        """Return the most probable logit, found by Newton's method from 0.

        The slope is convex on one side of 0 and concave on the other, so the steps never overshoot.
        """

        def step(_: Array, logit: Array) -> Array:
            pull = self.slope(logit) + self.precision * (self.centre - logit)
            return logit + pull / self.curvature(logit)

        start = jnp.zeros(jnp.broadcast_shapes(*map(jnp.shape, self)))
        return lax.fori_loop(0, _NEWTON_STEPS, step, start)

    def log_normaliser(self) -> Array:
        """Return the log of the likelihood's mean over the noise, which normalises the density.

        It is computed by Gauss-Hermite quadrature around the mode.
        """
        steady = lax.stop_gradient(self)
        mode = steady.mode()
        width = lax.rsqrt(steady.curvature(mode))

        def log_joint(logit: Array) -> Array:
            return self.log_likelihood(logit) - self.precision * (logit - self.centre) ** 2 / 2

        top = lax.stop_gradient(log_joint(mode))

        def add(total: Array, node: Array) -> tuple[Array, None]:
            return total + jnp.exp(log_joint(mode + width * node[0]) - top + node[1]), None

        nodes = jnp.asarray(np.c_[_NODES, np.log(_WEIGHTS) + _NODES**2 / 2], mode.dtype)
        total = lax.scan(add, jnp.zeros_like(mode), nodes)[0]
        return top + jnp.log(total * width * jnp.sqrt(self.precision / (2 * jnp.pi)))

    def sample(self, key: PRNGKeyArray) -> Array:
        """Draw the logit by rejection, bounding the log likelihood by its tangent at the mode."""

        def propose(uniforms: Array, mode: Array, *parts: Array) -> Array:
            one = NoisyLogit(*parts)
            slope, noise = one.slope(mode), standard_normal(uniforms[0])
            logit = one.centre + slope / one.precision + noise * lax.rsqrt(one.precision)
            gap = one.log_likelihood(logit) - one.log_likelihood(mode) - slope * (logit - mode)
            return jnp.where(jnp.log1p(-uniforms[1]) > gap, jnp.inf, logit)

        return by_rejection(key, propose, 2, *jnp.broadcast_arrays(self.mode(), *self))


def noisy_bernoulli(centre: Array, precision: Array) -> dist.Distribution:
    """Return the distribution of a binary cell whose logit is normal around `centre`."""
    # The rarer outcome's probability is the one to compute, as it keeps its relative precision.
    rarer = NoisyLogit(-jnp.abs(centre), precision, jnp.ones(()), jnp.ones(())).log_normaliser()
    return dist.Bernoulli(logits=-jnp.sign(centre) * (rarer - jnp.log1p(-jnp.exp(rarer))))


class NegativeBinomial(dist.Distribution):
    """Negative binomial counts, whose logit may have normal noise.

        ψ ~ Normal(logits, 1 / precision), or ψ = logits if there is no precision
        x ~ NegativeBinomial(dispersion, sigmoid(ψ)), whose mean is dispersion * exp(ψ)

    Attributes:
        dispersion: The shape r. The larger it is, the nearer the counts are to Poisson.
        logits: The logits without noise.
        precision: The precision of the noise, or `None` for no noise.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {
        "dispersion": constraints.positive,
        "logits": constraints.real,
    }
    pytree_data_fields = ("dispersion", "logits", "precision")
    support = constraints.nonnegative_integer

    def __init__(self, dispersion: Array, logits: Array, precision: Array | None = None) -> None:
        self.dispersion, self.logits = jnp.broadcast_arrays(dispersion, logits)
        self.precision = precision
        super().__init__(batch_shape=self.logits.shape)

    @property
    def mean(self) -> Array:
        spread = 0 if self.precision is None else 0.5 / self.precision
        return self.dispersion * jnp.exp(self.logits + spread)

    @property
    def variance(self) -> Array:
        noise = 1 if self.precision is None else jnp.exp(1 / self.precision)
        return self.mean + self.mean**2 * ((1 + 1 / self.dispersion) * noise - 1)

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        noise_key, gamma_key, key = jax.random.split(key, 3)
        logits = jnp.broadcast_to(self.logits, sample_shape + self.batch_shape)
        if self.precision is not None:
            logits += jax.random.normal(noise_key, logits.shape) * lax.rsqrt(self.precision)
        gammas = jax.random.gamma(gamma_key, self.dispersion, logits.shape)
        return Poisson(gammas * jnp.exp(logits)).sample(key)

    def log_prob(self, value: Array) -> Array:
        value = jnp.asarray(value, dtype=float)
        orders = log_gamma_ratio(self.dispersion, value) - gammaln(value + 1)
        cell = NoisyLogit(self.logits, self.precision, value, value + self.dispersion)  # type: ignore[arg-type]
        if self.precision is not None:
            return orders + cell.log_normaliser()
        soft = jax.nn.softplus
        return orders - value * soft(-self.logits) - self.dispersion * soft(self.logits)
