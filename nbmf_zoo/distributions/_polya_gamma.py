"""The Pólya-Gamma distribution."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import lax
from jaxtyping import Array, ArrayLike, PRNGKeyArray
from numpyro.distributions import constraints
from numpyro.distributions.util import promote_shapes, validate_sample

from nbmf_zoo.distributions._polya_gamma_draws import (
    mean_of_unit,
    sample_polya_gamma,
    variance_of_unit,
)

_NODES = 24
_NODE_SPACING = 0.2
_BISECTIONS = 40


class PolyaGamma(dist.Distribution):
    """The Pólya-Gamma distribution PG(b, c) of Polson, Scott and Windle (2013), for any b > 0.

        g[k] ~ Gamma(b, 1), for k = 1, 2, ...
        x = sum over k of g[k] / (2 π² (k − ½)² + c² / 2)

    Given such a variable, a logistic likelihood is Gaussian in its logit. Draws are exact up to b =
    1. For larger b, their distribution function is within 5e-5 of the true one.

    Attributes:
        b: The shape, a positive number.
        c: The tilt, any real number. Its sign does not matter.

    Examples:
        >>> import nbmf_zoo as nz
        >>> omega = nz.distributions.PolyaGamma(b=2.0, c=1.0)
        >>> round(float(omega.mean), 3)  # b tanh(c / 2) / (2 c)
        0.462
    """

    arg_constraints: ClassVar[dict[str, Any]] = {"b": constraints.positive, "c": constraints.real}
    support = constraints.positive

    def __init__(
        self, b: ArrayLike = 1.0, c: ArrayLike = 0.0, *, validate_args: bool | None = None
    ) -> None:
        # Under `jit`, a constant b stays one, and so gets the faster sampler if it is 1.
        with jax.ensure_compile_time_eval():
            self.b, self.c = promote_shapes(b, c)
        shape = jnp.broadcast_shapes(jnp.shape(b), jnp.shape(c))
        super().__init__(batch_shape=shape, validate_args=validate_args)

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        return sample_polya_gamma(key, self.b, self.c, sample_shape + self.batch_shape)

    @property
    def mean(self) -> Array:
        return self.b * mean_of_unit(jnp.asarray(self.c, dtype=float))

    @property
    def variance(self) -> Array:
        return self.b * variance_of_unit(jnp.asarray(self.c, dtype=float))

    def laplace_transform(self, t: ArrayLike) -> Array:
        """Return the expectation of `exp(-t * x)`, for t of 0 or more."""
        tilted = jnp.sqrt(jnp.square(self.c) / 4 + t / 2)
        return jnp.exp(self.b * (_log_cosh(jnp.abs(self.c) / 2) - _log_cosh(tilted)))

    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        x, b, c = jnp.broadcast_arrays(jnp.asarray(value, dtype=float), self.b, self.c)
        return b * _log_cosh(jnp.abs(c) / 2) - c**2 * x / 2 + _log_untilted(x, b)


def _log_cosh(w: Array) -> Array:
    """Return `log(cosh(w))` for a w whose real part is not negative.

    Unlike the direct formula, this one is continuous in the complex plane.
    """
    return w + jnp.log1p(jnp.exp(-2 * w)) - math.log(2)


@jax.jit
def _log_untilted(x: Array, b: Array) -> Array:
    """Return the log density of PG(b, 0) at x.

    The density's alternating series cancels for large x or b. So this inverts the Laplace transform
    cosh(w)^-b, with w² = v² − π² / 4, along the vertical line through the saddle point in v. The
    integrand there is nearly a normal density, and a few nodes suffice.
    """

    def root(v: Array) -> Array:
        return jnp.sqrt(v**2 - math.pi**2 / 4 + 0j)

    def halve(_: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = jnp.sqrt(bounds[0]) * jnp.sqrt(bounds[1])
        beyond = b * (jnp.tanh(root(middle)) / root(middle)).real > 4 * x
        return jnp.where(beyond, middle, bounds[0]), jnp.where(beyond, bounds[1], middle)

    width = lax.stop_gradient(lax.rsqrt(x))
    # The line stays a width away from the singularities.
    bounds = width, lax.stop_gradient(width + 2 + b / x)
    saddle = lax.stop_gradient(lax.fori_loop(0, _BISECTIONS, halve, bounds)[1])
    heights = (jnp.arange(_NODES) + 0.5) * _NODE_SPACING * width[..., None]
    v = saddle[..., None] + 1j * heights
    logs = jnp.log(v) + 2 * x[..., None] * root(v) ** 2 - b[..., None] * _log_cosh(root(v))
    top = lax.stop_gradient(logs.real.max(axis=-1))
    total = jnp.exp(logs - top[..., None]).real.sum(axis=-1)
    return top + jnp.log(4 / math.pi * _NODE_SPACING * width * total)
