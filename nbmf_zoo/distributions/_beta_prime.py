"""The beta-prime distribution."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, PRNGKeyArray
from numpyro.distributions import constraints
from numpyro.distributions.util import promote_shapes, validate_sample

from nbmf_zoo.distributions._gamma import positive_exp, sample_log_beta


class BetaPrime(dist.Distribution):
    """The generalised beta-prime distribution: a scaled root of the odds of a Beta variable.

        u ~ Beta(alpha, beta)
        x = q * (u / (1 - u))^(1 / p)

    The mean is infinite unless `beta * p > 1`, and the variance unless `beta * p > 2`.

    Attributes:
        alpha: The Beta's first shape, which governs the density near zero.
        beta: The Beta's second shape, which governs the upper tail.
        p: The order of the root.
        q: The scale.

    Examples:
        >>> import nbmf_zoo as nz
        >>> odds = nz.distributions.BetaPrime(alpha=3.0, beta=5.0)
        >>> round(float(odds.mean), 3)  # alpha / (beta - 1)
        0.75
    """

    arg_constraints: ClassVar[dict[str, Any]] = dict.fromkeys(
        ("alpha", "beta", "p", "q"), constraints.positive
    )
    support = constraints.positive

    def __init__(
        self,
        alpha: ArrayLike,
        beta: ArrayLike,
        p: ArrayLike = 1.0,
        q: ArrayLike = 1.0,
        *,
        validate_args: bool | None = None,
    ) -> None:
        self.alpha, self.beta, self.p, self.q = promote_shapes(alpha, beta, p, q)
        shape = jnp.broadcast_shapes(*map(jnp.shape, (alpha, beta, p, q)))
        super().__init__(batch_shape=shape, validate_args=validate_args)

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        logs = sample_log_beta(key, self.alpha, self.beta, sample_shape + self.batch_shape)
        return self.q * positive_exp((logs[0] - logs[1]) / self.p)

    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        log_odds = self.p * jnp.log(value / self.q)
        return of_log_odds(log_odds, self.alpha, self.beta) + jnp.log(self.p / value)

    @property
    def mean(self) -> Array:
        return self._moment(1)

    @property
    def variance(self) -> Array:
        return jnp.where(self.beta * self.p > 2, self._moment(2) - self.mean**2, jnp.inf)

    def _moment(self, order: int) -> Array:
        shift = order / self.p
        logs = log_beta(self.alpha + shift, self.beta - shift) - log_beta(self.alpha, self.beta)
        return jnp.where(self.beta > shift, self.q**order * jnp.exp(logs), jnp.inf)


def log_beta(a: ArrayLike, b: ArrayLike) -> Array:
    """Return the logarithm of the beta function B(a, b)."""
    return gammaln(a) + gammaln(b) - gammaln(a + b)


def of_log_odds(log_odds: Array, a: ArrayLike, b: ArrayLike) -> Array:
    """Return the log density of `log(u / (1 - u))` at `log_odds`, where u is Beta(a, b)."""
    return a * jax.nn.log_sigmoid(log_odds) + b * jax.nn.log_sigmoid(-log_odds) - log_beta(a, b)
