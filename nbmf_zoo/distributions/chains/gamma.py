"""The chains of Filstroff et al., sections 2.1 to 2.4, and their independent baseline.

A Gamma distribution is written with its shape and its rate. `Chain` has the methods that they
share, and says what a hyperparameter may be.
"""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from nbmf_zoo.core.fields import nested, number
from nbmf_zoo.distributions._bessel import log_bessel_normaliser
from nbmf_zoo.distributions._beta_prime import of_log_odds
from nbmf_zoo.distributions._gamma import positive_exp, sample_log_gamma
from nbmf_zoo.distributions._poisson import sample_poisson
from nbmf_zoo.distributions.chains.base import Chain, of_log_gamma


@dataclass(frozen=True)
class Independent(Chain):
    """The baseline without memory: the values are independent, as in the GaP model.

        h[n] ~ Gamma(alpha, beta)

    Attributes:
        alpha: The shape of every value. Left out, it is learned.
        beta: The rate of every value. Left out, it is learned.

    Examples:
        >>> import nbmf_zoo as nz
        >>> chain = nz.distributions.Independent(alpha=4.0, beta=2.0)
        >>> chain.conditional_mean([1.0, 100.0]).tolist()  # The previous value does not matter.
        [2.0, 2.0]
    """

    alpha: Any = number()
    beta: Any = number()

    name: ClassVar[str] = "independent"
    _remembers: ClassVar[bool] = False

    def hyperpriors(self, scale: float | Array = 1.0) -> dict[str, dist.Distribution]:
        return {"alpha": around(1.0, 1.0), "beta": around(1 / scale, 1.5)}

    def _moments(self, previous: Array) -> tuple[Array, Array]:
        return 0 * previous + self.alpha / self.beta, 0 * previous + self.alpha / self.beta**2

    def _draw_next(self, key: PRNGKeyArray, previous: Array) -> tuple[Array, None]:
        return draw_log_gamma(key, self.alpha, self.beta, previous), None

    def _log_next(self, previous: Array, logs: Array) -> Array:
        return of_log_gamma(logs, self.alpha, self.beta)


@dataclass(frozen=True)
class RateChain(Chain):
    """A chain in which each value sets the rate of the next (Eq 9 of Filstroff et al.).

        h[0] ~ Gamma(*initial)
        h[n] ~ Gamma(alpha, beta / h[n-1])

    Attributes:
        alpha: The shape of a step. The larger it is, the smoother the path. Left out, it is
            learned.
        beta: Sets the drift: a step multiplies the mean by `alpha / beta`. Left out, it is `alpha`.
        initial: The Gamma prior of the first value, as `(shape, rate)`. Left out, it is exponential
            at the scale of the data. `"flat"` is improper, and gives the paper's objective for
            `mm`.

    Examples:
        >>> import nbmf_zoo as nz
        >>> import jax
        >>> chain = nz.distributions.RateChain(alpha=4.0, beta=2.0)
        >>> float(chain.conditional_mean(3.0))
        6.0
        >>> chain.sample(jax.random.key(0), steps=50, shape=(3,)).shape
        (50, 3)
    """

    alpha: Any = number()
    beta: Any = number()
    initial: Any = nested()

    name: ClassVar[str] = "rate"

    def hyperpriors(self, scale: float | Array = 1.0) -> dict[str, dist.Distribution]:
        return {"alpha": around(10.0, 1.5)}

    def _ties(self) -> dict[str, ArrayLike]:
        return {"beta": self.alpha}

    def _moments(self, previous: Array) -> tuple[Array, Array]:
        return self.alpha / self.beta * previous, self.alpha * (previous / self.beta) ** 2

    def _draw_next(self, key: PRNGKeyArray, previous: Array) -> tuple[Array, None]:
        return previous + draw_log_gamma(key, self.alpha, self.beta, previous), None

    def _log_next(self, previous: Array, logs: Array) -> Array:
        return of_log_gamma(logs - previous, self.alpha, self.beta)


@dataclass(frozen=True)
class HierRateChain(Chain):
    """A chain linked through its rates by a Gamma variable (Eqs 15 and 16 of Filstroff et al.).

        h[0] ~ Gamma(*initial)
        z[n] ~ Gamma(alpha_z, beta_z * h[n-1])
        h[n] ~ Gamma(alpha_h, beta_h * z[n])

    With `beta_z` and `beta_h` left out, a step keeps the mean, which exists if `alpha_z > 1`.

    Attributes:
        alpha_z: The shape of the auxiliary z. Left out, it is learned.
        beta_z: The factor in the rate of z. Left out, it is `alpha_z - 1`, or `alpha_z` if that is
            1 or less.
        alpha_h: The shape of a value given z. Left out, it is learned.
        beta_h: The factor in the rate of a value. Left out, it is `alpha_h`.
        initial: The Gamma prior of the first value, as `(shape, rate)`. Left out, it is exponential
            at the scale of the data. `"flat"` is improper, and gives the paper's objective for
            `mm`.

    Examples:
        >>> import nbmf_zoo as nz
        >>> chain = nz.distributions.HierRateChain(alpha_z=5.0, alpha_h=4.0)
        >>> float(chain.conditional_mean(3.0)), round(float(chain.conditional_variance(3.0)), 3)
        (3.0, 6.0)
    """

    alpha_z: Any = number()
    beta_z: Any = number()
    alpha_h: Any = number()
    beta_h: Any = number()
    initial: Any = nested()

    name: ClassVar[str] = "hier_rate"

    def hyperpriors(self, scale: float | Array = 1.0) -> dict[str, dist.Distribution]:
        """Return the priors of the two shapes. `alpha_z` exceeds 2, so steps have a variance."""
        shifted = dist.transforms.AffineTransform(2.0, 1.0, dist.constraints.positive)
        return {
            "alpha_z": dist.TransformedDistribution(around(20.0, 1.5), shifted),
            "alpha_h": around(20.0, 1.5),
        }

    def _ties(self) -> dict[str, ArrayLike]:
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
        """Return the log density with z integrated out, which is a beta-prime's (Eq 18)."""
        return of_log_odds(
            logs - previous + jnp.log(self.beta_h / self.beta_z), self.alpha_h, self.alpha_z
        )

    def _log_joint(self, previous: Array, logs: Array, auxiliary: Array) -> Array:
        z = jnp.log(auxiliary)
        of_z = of_log_gamma(z + previous, self.alpha_z, self.beta_z) - z
        return of_z + of_log_gamma(logs + z, self.alpha_h, self.beta_h)


@dataclass(frozen=True)
class ShapeChain(Chain):
    """A chain in which each value sets the shape of the next (Eq 24 of Filstroff et al.).

        h[0] ~ Gamma(*initial)
        h[n] ~ Gamma(alpha * h[n-1], beta)

    Attributes:
        alpha: The factor in the shape. The larger it is, the smoother the path. Left out, it is
            learned.
        beta: The rate. A step multiplies the mean by `alpha / beta`. Left out, it is `alpha`.
        initial: The Gamma prior of the first value, as `(shape, rate)`. Left out, it is exponential
            at the scale of the data. `"flat"` is improper, and gives the paper's objective for
            `mm`.

    Examples:
        >>> import nbmf_zoo as nz
        >>> chain = nz.distributions.ShapeChain(alpha=4.0)
        >>> chain.conditional_variance([1.0, 2.0]).tolist()  # In proportion to the previous value.
        [0.25, 0.5]
    """

    alpha: Any = number()
    beta: Any = number()
    initial: Any = nested()

    name: ClassVar[str] = "shape"

    def hyperpriors(self, scale: float | Array = 1.0) -> dict[str, dist.Distribution]:
        return {"alpha": around(10 / scale, 2.0)}

    def _ties(self) -> dict[str, ArrayLike]:
        return {"beta": self.alpha}

    def _moments(self, previous: Array) -> tuple[Array, Array]:
        return self.alpha / self.beta * previous, self.alpha / self.beta**2 * previous

    def _draw_next(self, key: PRNGKeyArray, previous: Array) -> tuple[Array, None]:
        return draw_log_gamma(key, self._next_shape(previous), self.beta, previous), None

    def _log_next(self, previous: Array, logs: Array) -> Array:
        return of_log_gamma(logs, self._next_shape(previous), self.beta)

    def _next_shape(self, previous: Array) -> Array:
        """Return the next value's shape, with a floor.

        The logarithm of a draw is about minus the reciprocal of a small shape, and must stay
        finite.
        """
        return jnp.maximum(self.alpha * jnp.exp(previous), jnp.finfo(previous.dtype).tiny ** 0.5)


@dataclass(frozen=True)
class HierShapeChain(Chain):
    """A chain linked through its shapes by a Poisson count (Eqs 27 and 28 of Filstroff et al.).

        h[0] ~ Gamma(*initial)
        z[n] ~ Poisson(beta * h[n-1])
        h[n] ~ Gamma(alpha + z[n], beta)

    Attributes:
        alpha: The shape after a count of zero. A step adds `alpha / beta` to the mean. Left out, it
            is learned.
        beta: The rate. The larger it is, the smoother the path. Left out, it is learned.
        initial: The Gamma prior of the first value, as `(shape, rate)`. Left out, it is exponential
            at the scale of the data. `TemporalNMF` does not take `"flat"` with this chain.

    Examples:
        >>> import nbmf_zoo as nz
        >>> chain = nz.distributions.HierShapeChain(alpha=1.0, beta=2.0)
        >>> chain.marginal_mean(4, first=1.0).tolist()
        [1.0, 1.5, 2.0, 2.5]
    """

    alpha: Any = number()
    beta: Any = number()
    initial: Any = nested()

    name: ClassVar[str] = "hier_shape"

    def hyperpriors(self, scale: float | Array = 1.0) -> dict[str, dist.Distribution]:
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
        """Return the log density with the count z summed out numerically."""
        before, after = previous + jnp.log(self.beta), logs + jnp.log(self.beta)
        summed = log_bessel_normaliser(before + after, self.alpha)
        return self.alpha * after - jnp.exp(before) - jnp.exp(after) + summed

    def _log_joint(self, previous: Array, logs: Array, auxiliary: Array) -> Array:
        rate = previous + jnp.log(self.beta)
        of_z = auxiliary * rate - jnp.exp(rate) - gammaln(auxiliary + 1)
        return of_z + of_log_gamma(logs, self.alpha + auxiliary, self.beta)


def around(median: float | Array, spread: float) -> dist.Distribution:
    """Return the log-normal prior with this median, whose logarithm has the deviation `spread`."""
    return dist.LogNormal(
        math.log(median) if isinstance(median, float) else jnp.log(median), spread
    )


def draw_log_gamma(key: PRNGKeyArray, shape: ArrayLike, rate: ArrayLike, like: Array) -> Array:
    """Draw the logarithms of Gamma(shape, rate) variables, one for each entry of `like`."""
    return sample_log_gamma(key, shape, like.shape) - jnp.log(rate)
