"""Steps for many independent regressions on the same terms, each with a log link."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from nbmf_zoo.core.precision import matmul
from nbmf_zoo.encoded.rows import Rows
from nbmf_zoo.inference.updates.gaussian import solve

Coefficients = Float[Array, "n terms"]
# The Cholesky factor of each regression's precision.
Root = Float[Array, "n terms terms"]


def pairs_of(terms: Float[Array, "rows terms"]) -> Float[Array, "rows pairs"]:
    """Return the products of all pairs of each row's terms."""
    return (terms[:, :, None] * terms[:, None]).reshape(len(terms), -1)


def newton(
    root: Root, slope: Coefficients, terms: Float[Array, "rows terms"], rows: Rows
) -> Coefficients:
    """Return the share of Newton's step that cannot overshoot.

    A log rate that moves by d changes its curvature by at most the factor e^d, so that share is
    `log(1 + d) / d` (Bach 2010).
    """
    step = solve(root, slope)
    reach = matmul(jnp.abs(step), -rows.min(-jnp.abs(terms)))[:, None] + 1e-6
    return step * jnp.log1p(reach) / reach


def deviations(key: PRNGKeyArray, root: Root) -> Coefficients:
    """Return normal draws of mean zero that have these precisions."""
    noise = jax.random.normal(key, root.shape[:2])
    return solve(root, 0 * noise, noise)


def langevin(
    key: PRNGKeyArray,
    root: Root,
    slope: Callable[[Coefficients], Coefficients],
    gain: Callable[[Coefficients], Float[Array, " n"]],
) -> Coefficients:
    """Return a Metropolis step for each regression, which is zero where it is refused.

    The proposal goes a random share of the way to the mode, and is exact for a normal density.

    Args:
        key: A key that is the same on every device.
        root: That of about the right precision. It must not depend on the coefficients.
        slope: The gradient of the log density after a step.
        gain: The rise in the log density that a step brings.
    """
    noise_key, key = jax.random.split(key)
    noise = jax.random.normal(noise_key, root.shape[:2])
    length, hurdle = jax.random.uniform(key, (2, len(root)))
    share = jnp.minimum(10 ** (0.3 - 1.5 * length), 1)[:, None]
    spread = jnp.sqrt(share * (2 - share))
    step = solve(root, share * slope(0 * noise), spread * noise)
    back = (root * (step + solve(root, share * slope(step)))[:, :, None]).sum(axis=1) / spread
    taken = gain(step) + (noise**2 - back**2).sum(axis=1) / 2 > jnp.log(hurdle)
    return jnp.where(taken[:, None], step, 0)
