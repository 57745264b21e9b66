"""Gamma, beta and Dirichlet draws, made in log space so that small shapes do not underflow.

The method is the rejection sampler of Marsaglia and Tsang (2000), run on whole arrays. The draws
have no gradient with respect to their shapes.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from nbmf_zoo.distributions._rejection import by_rejection, standard_normal
from nbmf_zoo.distributions._threefry import counted_uniforms, words_of


@partial(jax.jit, static_argnames="shape")
def sample_log_gamma(
    key: PRNGKeyArray, concentration: ArrayLike, shape: tuple[int, ...] | None = None
) -> Float[Array, "..."]:
    """The logarithm of a Gamma(concentration, 1) draw; NaN unless the concentration is positive."""
    concentration = _broadcast(concentration, shape)
    valid = (concentration > 0) & (concentration < jnp.inf)
    boost_key, key = jax.random.split(key)
    # Gamma(a) is Gamma(a + 1) * U^(1/a), which brings a small shape into the method's range.
    small = concentration < 1
    uniform = counted_uniforms(words_of(boost_key), 0, concentration.shape, concentration.dtype)
    logs = log_gamma_from_one(key, jnp.where(valid, concentration + small, 1))
    return jnp.where(
        valid, logs + jnp.where(small, jnp.log(1 - uniform) / concentration, 0), jnp.nan
    )


def log_gamma_from_one(key: PRNGKeyArray, concentration: Array) -> Array:
    """`sample_log_gamma` for finite concentrations of 1 or more."""
    return by_rejection(key, _propose, 2, concentration)


def sample_gamma(
    key: PRNGKeyArray,
    concentration: ArrayLike,
    rate: ArrayLike = 1.0,
    shape: tuple[int, ...] | None = None,
) -> Float[Array, "..."]:
    """A Gamma(concentration, rate) draw, no smaller than the smallest normal float."""
    if shape is None:
        shape = jnp.broadcast_shapes(jnp.shape(concentration), jnp.shape(rate))
    return positive_exp(sample_log_gamma(key, concentration, shape) - jnp.log(rate))


def sample_log_dirichlet(
    key: PRNGKeyArray, concentration: ArrayLike, shape: tuple[int, ...] | None = None
) -> Float[Array, "... categories"]:
    """The logarithm of a Dirichlet draw along the last axis. `shape` is that of the batch."""
    full = None if shape is None else (*shape, jnp.shape(concentration)[-1])
    return jax.nn.log_softmax(sample_log_gamma(key, concentration, full))


def sample_dirichlet(
    key: PRNGKeyArray, concentration: ArrayLike, shape: tuple[int, ...] | None = None
) -> Float[Array, "... categories"]:
    """A Dirichlet draw along the last axis, strictly inside the simplex."""
    return normalised(sample_log_dirichlet(key, concentration, shape))


def sample_log_beta(
    key: PRNGKeyArray, a: ArrayLike, b: ArrayLike, shape: tuple[int, ...] | None = None
) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """`log(x)` and `log(1 - x)` of one Beta(a, b) draw, each accurate near its own zero."""
    logs = sample_log_dirichlet(key, jnp.stack(jnp.broadcast_arrays(a, b), axis=-1), shape)
    return logs[..., 0], logs[..., 1]


def sample_beta(
    key: PRNGKeyArray, a: ArrayLike, b: ArrayLike, shape: tuple[int, ...] | None = None
) -> Float[Array, "..."]:
    """A Beta(a, b) draw, strictly between 0 and 1."""
    return inside_unit_interval(jnp.exp(sample_log_beta(key, a, b, shape)[0]))


def sample_log_gammas(key: PRNGKeyArray, *concentrations: Array) -> list[Array]:
    """`sample_log_gamma` for several arrays through one loop, which compiles once."""
    logs = sample_log_gamma(key, jnp.concatenate([c.ravel() for c in concentrations]))
    pieces = lax.split(logs, [c.size for c in concentrations])
    return [piece.reshape(c.shape) for piece, c in zip(pieces, concentrations, strict=True)]


def positive_exp(logs: Array) -> Array:
    """`exp`, kept above zero so that densities stay finite."""
    return jnp.maximum(jnp.exp(logs), jnp.finfo(logs.dtype).tiny)


def normalised(logs: Array, axis: int = -1) -> Array:
    """Log weights as probabilities, strictly between 0 and 1 so that densities stay finite."""
    return inside_unit_interval(jax.nn.softmax(logs, axis))


def inside_unit_interval(values: Array) -> Array:
    limits = jnp.finfo(values.dtype)
    return jnp.clip(values, limits.tiny, 1 - limits.epsneg)


def _broadcast(concentration: ArrayLike, shape: tuple[int, ...] | None) -> Array:
    concentration = jnp.asarray(concentration)
    concentration = concentration.astype(jnp.result_type(concentration, float))
    return concentration if shape is None else jnp.broadcast_to(concentration, shape)


def _propose(
    uniforms: Float[Array, "2 n"], concentration: Float[Array, " n"]
) -> Float[Array, " n"]:
    """One try per entry: the logarithm of the candidate, or infinity where it is rejected."""
    normal = standard_normal(uniforms[0])
    d = concentration - 1 / 3
    t = normal * lax.rsqrt(9 * d)
    log_root = jnp.log1p(t)
    # d (1 - v + log v) for v = (1 + t)^3, arranged not to cancel when d is large.
    log_ratio = normal**2 / 2 + d * (3 * (log_root - t) - t**2 * (3 + t))
    rejected = (t <= -1) | (jnp.log(1 - uniforms[1]) > log_ratio)
    return jnp.where(rejected, jnp.inf, jnp.log(d) + 3 * log_root)
