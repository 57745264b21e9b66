"""The chains of Filstroff et al., sections 2.1 to 2.4, and their independent baseline.

Each takes `initial`, the first value's Gamma prior as `(shape, rate)`. Left out, it is exponential
at the data's scale. `"flat"` gives the paper's objective.
"""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax.scipy.special import gammaln
from jaxtyping import Array, PRNGKeyArray

from nbmf_zoo.core.fields import nested, number
from nbmf_zoo.distributions import (
    log_bessel_normaliser,
    of_log_odds,
    positive_exp,
    sample_log_gamma,
    sample_poisson,
)
from nbmf_zoo.distributions.chains.base import Chain, of_log_gamma


@dataclass(frozen=True)
class Independent(Chain):
    """No chain at all: every value is Gamma(alpha, beta), as in the GaP model."""

    alpha: Any = number()
    beta: Any = number()

    name: ClassVar[str] = "independent"
    _remembers: ClassVar[bool] = False

    def hyperpriors(self, scale: Any = 1.0) -> dict[str, dist.Distribution]:
        return {"alpha": around(1.0, 1.0), "beta": around(1 / scale, 1.5)}

    def _moments(self, previous: Array) -> tuple[Array, Array]:
        return 0 * previous + self.alpha / self.beta, 0 * previous + self.alpha / self.beta**2

    def _draw_next(self, key: PRNGKeyArray, previous: Array) -> tuple[Array, None]:
        return draw_log_gamma(key, self.alpha, self.beta, previous), None

    def _log_next(self, previous: Array, logs: Array) -> Array:
        return of_log_gamma(logs, self.alpha, self.beta)


@dataclass(frozen=True)
class RateChain(Chain):
    """`h ~ Gamma(alpha, beta / previous)` (Eq 9). Left out, `beta` is `alpha`."""

    alpha: Any = number()
    beta: Any = number()
    initial: Any = nested()

    name: ClassVar[str] = "rate"

    def hyperpriors(self, scale: Any = 1.0) -> dict[str, dist.Distribution]:
        return {"alpha": around(10.0, 1.5)}

    def _ties(self) -> dict[str, Any]:
        return {"beta": self.alpha}

    def _moments(self, previous: Array) -> tuple[Array, Array]:
        return self.alpha / self.beta * previous, self.alpha * (previous / self.beta) ** 2

    def _draw_next(self, key: PRNGKeyArray, previous: Array) -> tuple[Array, None]:
        return previous + draw_log_gamma(key, self.alpha, self.beta, previous), None

    def _log_next(self, previous: Array, logs: Array) -> Array:
        return of_log_gamma(logs - previous, self.alpha, self.beta)


@dataclass(frozen=True)
class HierRateChain(Chain):
    """`z ~ Gamma(alpha_z, beta_z * previous)`, `h ~ Gamma(alpha_h, beta_h * z)` (Eqs 15 and 16).

    Left out, `beta_z` is `alpha_z - 1` and `beta_h` is `alpha_h`, which keeps the mean.
    """

    alpha_z: Any = number()
    beta_z: Any = number()
    alpha_h: Any = number()
    beta_h: Any = number()
    initial: Any = nested()

    name: ClassVar[str] = "hier_rate"

    def hyperpriors(self, scale: Any = 1.0) -> dict[str, dist.Distribution]:
        """Above 2, `alpha_z` leaves the steps a variance."""
        shifted = dist.transforms.AffineTransform(2.0, 1.0, dist.constraints.positive)
        return {
            "alpha_z": dist.TransformedDistribution(around(20.0, 1.5), shifted),
            "alpha_h": around(20.0, 1.5),
        }

    def _ties(self) -> dict[str, Any]:
        return {
            "beta_z": jnp.where(self.alpha_z > 1, self.alpha_z - 1, self.alpha_z),
            "beta_h": self.alpha_h,
        }

    def _moments(self, previous: Array) -> tuple[Array, Array]:
        z, h = self.alpha_z, self.alpha_h
        growth = jnp.where(z > 1, self.beta_z / self.beta_h * h / (z - 1), jnp.inf)
        spread = jnp.where(z > 2, (h + z - 1) / (h * (z - 2)), jnp.inf)
        return growth * previous, spread * growth**2 * previous**2

    def _draw_next(self, key: PRNGKeyArray, previous: Array) -> tuple[Array, Array]:
        keys = jax.random.split(key)
        z = draw_log_gamma(keys[0], self.alpha_z, self.beta_z, previous) - previous
        return draw_log_gamma(keys[1], self.alpha_h, self.beta_h, previous) - z, positive_exp(z)

    def _log_next(self, previous: Array, logs: Array) -> Array:
        """Eq 18."""
        return of_log_odds(
            logs - previous + jnp.log(self.beta_h / self.beta_z), self.alpha_h, self.alpha_z
        )

    def _log_joint(self, previous: Array, logs: Array, auxiliary: Array) -> Array:
        z = jnp.log(auxiliary)
        of_z = of_log_gamma(z + previous, self.alpha_z, self.beta_z) - z
        return of_z + of_log_gamma(logs + z, self.alpha_h, self.beta_h)


@dataclass(frozen=True)
class ShapeChain(Chain):
    """`h ~ Gamma(alpha * previous, beta)` (Eq 24). Left out, `beta` is `alpha`."""

    alpha: Any = number()
    beta: Any = number()
    initial: Any = nested()

    name: ClassVar[str] = "shape"

    def hyperpriors(self, scale: Any = 1.0) -> dict[str, dist.Distribution]:
        return {"alpha": around(10 / scale, 2.0)}

    def _ties(self) -> dict[str, Any]:
        return {"beta": self.alpha}

    def _moments(self, previous: Array) -> tuple[Array, Array]:
        return self.alpha / self.beta * previous, self.alpha / self.beta**2 * previous

    def _draw_next(self, key: PRNGKeyArray, previous: Array) -> tuple[Array, None]:
        return draw_log_gamma(key, self._next_shape(previous), self.beta, previous), None

    def _log_next(self, previous: Array, logs: Array) -> Array:
        return of_log_gamma(logs, self._next_shape(previous), self.beta)

    def _next_shape(self, previous: Array) -> Array:
        """The next logarithm is about minus the reciprocal of this, and must stay finite."""
        return jnp.maximum(self.alpha * jnp.exp(previous), jnp.finfo(previous.dtype).tiny ** 0.5)


@dataclass(frozen=True)
class HierShapeChain(Chain):
    """`z ~ Poisson(beta * previous)`, `h ~ Gamma(alpha + z, beta)` (Eqs 27 and 28)."""

    alpha: Any = number()
    beta: Any = number()
    initial: Any = nested()

    name: ClassVar[str] = "hier_shape"

    def hyperpriors(self, scale: Any = 1.0) -> dict[str, dist.Distribution]:
        return {"alpha": around(1.0, 1.0), "beta": around(20 / scale, 2.0)}

    def _moments(self, previous: Array) -> tuple[Array, Array]:
        return (
            previous + self.alpha / self.beta,
            2 * previous / self.beta + self.alpha / self.beta**2,
        )

    def _draw_next(self, key: PRNGKeyArray, previous: Array) -> tuple[Array, Array]:
        keys = jax.random.split(key)
        z = sample_poisson(keys[0], self.beta * jnp.exp(previous))
        return draw_log_gamma(keys[1], self.alpha + z, self.beta, previous), z

    def _log_next(self, previous: Array, logs: Array) -> Array:
        before, after = previous + jnp.log(self.beta), logs + jnp.log(self.beta)
        summed = log_bessel_normaliser(before + after, self.alpha)
        return self.alpha * after - jnp.exp(before) - jnp.exp(after) + summed

    def _log_joint(self, previous: Array, logs: Array, auxiliary: Array) -> Array:
        rate = previous + jnp.log(self.beta)
        of_z = auxiliary * rate - jnp.exp(rate) - gammaln(auxiliary + 1)
        return of_z + of_log_gamma(logs, self.alpha + auxiliary, self.beta)


def around(median: Any, spread: float) -> dist.Distribution:
    return dist.LogNormal(
        math.log(median) if isinstance(median, float) else jnp.log(median), spread
    )


def draw_log_gamma(key: PRNGKeyArray, shape: Any, rate: Any, like: Array) -> Array:
    return sample_log_gamma(key, shape, like.shape) - jnp.log(rate)
