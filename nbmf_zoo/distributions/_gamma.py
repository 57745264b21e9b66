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
    """Draw the logarithm of a Gamma(concentration, 1) variable.

        x ~ Gamma(concentration, 1)
        result = log(x)

    Args:
        key: A JAX random key.
        concentration: The Gamma's shape. The result is NaN unless it is positive and finite.
        shape: The shape of the result. By default it is that of `concentration`.

    Examples:
        At so small a concentration the draws themselves would underflow to zero:

        >>> import nbmf_zoo as nz
        >>> import jax
        >>> logs = nz.distributions.sample_log_gamma(jax.random.key(0), 1e-4, (1000,))
        >>> bool(jax.numpy.isfinite(logs).all()), bool(logs.mean() < -5000)
        (True, True)
    """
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
    """Draw as `sample_log_gamma` does, for concentrations known to be finite and 1 or more."""
    return by_rejection(key, _propose, 2, concentration)


def sample_gamma(
    key: PRNGKeyArray,
    concentration: ArrayLike,
    rate: ArrayLike = 1.0,
    shape: tuple[int, ...] | None = None,
) -> Float[Array, "..."]:
    """Draw a Gamma variable, raised if need be to the smallest normal float, so never zero.

        x ~ Gamma(concentration, rate), whose mean is concentration / rate

    Args:
        key: A JAX random key.
        concentration: The Gamma's shape. The result is NaN unless it is positive and finite.
        rate: The Gamma's rate.
        shape: The shape of the result. By default the parameters are broadcast together.

    Examples:
        >>> import nbmf_zoo as nz
        >>> import jax
        >>> x = nz.distributions.sample_gamma(jax.random.key(0), 6.0, 2.0, (1000,))
        >>> x.shape, round(float(x.mean()))
        ((1000,), 3)
    """
    if shape is None:
        shape = jnp.broadcast_shapes(jnp.shape(concentration), jnp.shape(rate))
    return positive_exp(sample_log_gamma(key, concentration, shape) - jnp.log(rate))


def sample_log_dirichlet(
    key: PRNGKeyArray, concentration: ArrayLike, shape: tuple[int, ...] | None = None
) -> Float[Array, "... categories"]:
    """Draw the logarithm of a Dirichlet variable, with the categories along the last axis.

        g[k] ~ Gamma(concentration[k], 1)
        result = log(g / sum(g))

    Args:
        key: A JAX random key.
        concentration: A positive number for each category, along the last axis.
        shape: The shape of the batch, without the categories. By default `concentration` gives it.

    Examples:
        >>> import nbmf_zoo as nz
        >>> import jax, jax.numpy as jnp
        >>> concentration = jnp.array([2.0, 8.0])
        >>> logs = nz.distributions.sample_log_dirichlet(jax.random.key(0), concentration, (1000,))
        >>> logs.shape, bool(jnp.allclose(jnp.exp(logs).sum(axis=1), 1))
        ((1000, 2), True)
    """
    full = None if shape is None else (*shape, jnp.shape(concentration)[-1])
    return jax.nn.log_softmax(sample_log_gamma(key, concentration, full))


def sample_dirichlet(
    key: PRNGKeyArray, concentration: ArrayLike, shape: tuple[int, ...] | None = None
) -> Float[Array, "... categories"]:
    """Draw a Dirichlet variable along the last axis, with every entry strictly between 0 and 1.

        g[k] ~ Gamma(concentration[k], 1)
        x = g / sum(g)

    Args:
        key: A JAX random key.
        concentration: A positive number for each category, along the last axis.
        shape: The shape of the batch, without the categories. By default `concentration` gives it.

    Examples:
        >>> import nbmf_zoo as nz
        >>> import jax, jax.numpy as jnp
        >>> x = nz.distributions.sample_dirichlet(jax.random.key(0), jnp.array([2.0, 8.0]), (1000,))
        >>> [round(mean, 1) for mean in x.mean(axis=0).tolist()]
        [0.2, 0.8]
    """
    return normalised(sample_log_dirichlet(key, concentration, shape))


def sample_log_beta(
    key: PRNGKeyArray, a: ArrayLike, b: ArrayLike, shape: tuple[int, ...] | None = None
) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """Draw a Beta variable as the logarithms of itself and of its complement.

        x ~ Beta(a, b)
        result = (log(x), log(1 - x))

    Each logarithm stays accurate where its own argument is too near zero to be held as a float.

    Args:
        key: A JAX random key.
        a: The Beta's first shape.
        b: The Beta's second shape.
        shape: The shape of each result. By default the parameters are broadcast together.

    Examples:
        >>> import nbmf_zoo as nz
        >>> import jax, jax.numpy as jnp
        >>> log_x, log_rest = nz.distributions.sample_log_beta(jax.random.key(0), 2.0, 8.0, (1000,))
        >>> bool(jnp.allclose(jnp.exp(log_x) + jnp.exp(log_rest), 1))
        True
    """
    logs = sample_log_dirichlet(key, jnp.stack(jnp.broadcast_arrays(a, b), axis=-1), shape)
    return logs[..., 0], logs[..., 1]


def sample_beta(
    key: PRNGKeyArray, a: ArrayLike, b: ArrayLike, shape: tuple[int, ...] | None = None
) -> Float[Array, "..."]:
    """Draw a Beta variable, strictly between 0 and 1.

        x ~ Beta(a, b), whose mean is a / (a + b)

    Args:
        key: A JAX random key.
        a: The Beta's first shape.
        b: The Beta's second shape.
        shape: The shape of the result. By default the parameters are broadcast together.

    Examples:
        >>> import nbmf_zoo as nz
        >>> import jax
        >>> x = nz.distributions.sample_beta(jax.random.key(0), 2.0, 8.0, (1000,))
        >>> round(float(x.mean()), 1)
        0.2
    """
    return inside_unit_interval(jnp.exp(sample_log_beta(key, a, b, shape)[0]))


def sample_log_gammas(key: PRNGKeyArray, *concentrations: Array) -> list[Array]:
    """Return `sample_log_gamma` of each array, drawn in one loop so that only one is compiled."""
    logs = sample_log_gamma(key, jnp.concatenate([c.ravel() for c in concentrations]))
    pieces = lax.split(logs, [c.size for c in concentrations])
    return [piece.reshape(c.shape) for piece, c in zip(pieces, concentrations, strict=True)]


def positive_exp(logs: Array) -> Array:
    """Return `exp(logs)`, kept above zero so that log densities at the result stay finite."""
    return jnp.maximum(jnp.exp(logs), jnp.finfo(logs.dtype).tiny)


def normalised(logs: Array, axis: int = -1) -> Array:
    """Return log weights as probabilities, kept off 0 and 1 so that densities stay finite."""
    return inside_unit_interval(jax.nn.softmax(logs, axis))


def inside_unit_interval(values: Array) -> Array:
    """Return the values clipped to the normal floats that lie strictly between 0 and 1."""
    limits = jnp.finfo(values.dtype)
    return jnp.clip(values, limits.tiny, 1 - limits.epsneg)


def _broadcast(concentration: ArrayLike, shape: tuple[int, ...] | None) -> Array:
    concentration = jnp.asarray(concentration)
    concentration = concentration.astype(jnp.result_type(concentration, float))
    return concentration if shape is None else jnp.broadcast_to(concentration, shape)


def _propose(
    uniforms: Float[Array, "2 n"], concentration: Float[Array, " n"]
) -> Float[Array, " n"]:
    """Make one try per entry, and return the candidate's logarithm, or infinity if rejected."""
    normal = standard_normal(uniforms[0])
    d = concentration - 1 / 3
    t = normal * lax.rsqrt(9 * d)
    log_root = jnp.log1p(t)
    # d (1 - v + log v) for v = (1 + t)^3, arranged not to cancel when d is large.
    log_ratio = normal**2 / 2 + d * (3 * (log_root - t) - t**2 * (3 + t))
    rejected = (t <= -1) | (jnp.log(1 - uniforms[1]) > log_ratio)
    return jnp.where(rejected, jnp.inf, jnp.log(d) + 3 * log_root)
