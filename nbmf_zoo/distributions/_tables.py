"""The number of tables that some customers occupy in a Chinese restaurant process.

Customer n, counted from 0, opens a table with probability r / (r + n).
"""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from nbmf_zoo.distributions._rejection import in_lanes
from nbmf_zoo.distributions._special import digamma_difference


@partial(jax.jit, static_argnames="shape")
def sample_tables(
    key: PRNGKeyArray,
    customers: ArrayLike,
    concentration: ArrayLike,
    shape: tuple[int, ...] | None = None,
) -> Float[Array, "..."]:
    """An exact draw, whose cost follows the tables and not the customers."""
    if shape is None:
        shape = jnp.broadcast_shapes(jnp.shape(customers), jnp.shape(concentration))
    dtype = jnp.result_type(customers, concentration, float)
    parameters = [jnp.broadcast_to(x, shape).astype(dtype) for x in (customers, concentration)]
    tables = in_lanes(key, _next_candidate, 2, (1.0, 1.0), parameters)
    valid = (parameters[0] >= 0) & (parameters[1] > 0)
    return jnp.where(valid, jnp.minimum(tables, parameters[0]), jnp.nan)


def expected_tables(customers: ArrayLike, concentration: ArrayLike) -> Float[Array, "..."]:
    """The mean of `sample_tables`."""
    return digamma_difference(concentration, customers) * concentration


def _next_candidate(
    uniforms: Array, progress: tuple[Array, Array], customers: Array, r: Array
) -> tuple[tuple[Array, Array], Array, Array]:
    """Skip ahead as if the chance stayed what it is now, and thin to what it is there."""
    seated, tables = progress
    candidate = seated + jnp.floor(-jnp.log1p(-uniforms[0]) / jnp.log1p(r / seated))
    present = (candidate < customers) & (r > 0) & (customers < jnp.inf)
    tables += present & (uniforms[1] * (r + candidate) < r + seated)
    following = jnp.maximum(candidate + 1, jnp.nextafter(candidate, jnp.inf))
    return (following, tables), tables, ~present | (following >= customers)
