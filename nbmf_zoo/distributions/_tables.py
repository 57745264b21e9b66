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
    """Draw the number of tables that some customers occupy in a Chinese restaurant process.

        opens[n] ~ Bernoulli(concentration / (concentration + n)), for n = 0, ..., customers - 1
        tables = sum(opens)

    The draw is exact, and its cost follows the number of tables and not that of the customers.

    Args:
        key: A JAX random key.
        customers: The number of customers. The result is NaN if it is negative.
        concentration: The process's concentration. The result is NaN unless it is positive.
        shape: The shape of the result. By default the parameters are broadcast together.

    Returns:
        Whole numbers, in a floating type.

    Examples:
        >>> import nbmf_zoo as nz
        >>> import jax
        >>> tables = nz.distributions.sample_tables(jax.random.key(0), 10, 1.0, (1000,))
        >>> int(tables.min()), round(float(tables.mean()))
        (1, 3)
    """
    if shape is None:
        shape = jnp.broadcast_shapes(jnp.shape(customers), jnp.shape(concentration))
    dtype = jnp.result_type(customers, concentration, float)
    parameters = [jnp.broadcast_to(x, shape).astype(dtype) for x in (customers, concentration)]
    tables = in_lanes(key, _next_candidate, 2, (1.0, 1.0), parameters)
    valid = (parameters[0] >= 0) & (parameters[1] > 0)
    return jnp.where(valid, jnp.minimum(tables, parameters[0]), jnp.nan)


def expected_tables(customers: ArrayLike, concentration: ArrayLike) -> Float[Array, "..."]:
    """Return the mean number of tables that `sample_tables` draws with the same arguments.

        concentration * (digamma(concentration + customers) - digamma(concentration))

    Examples:
        >>> import nbmf_zoo as nz
        >>> round(float(nz.distributions.expected_tables(3, 1.0)), 3)  # 1 + 1/2 + 1/3
        1.833
    """
    return digamma_difference(concentration, customers) * concentration


def _next_candidate(
    uniforms: Array, progress: tuple[Array, Array], customers: Array, r: Array
) -> tuple[tuple[Array, Array], Array, Array]:
    """Move on to the next customer who may open a table. This is one round of `in_lanes`.

    The progress is the number of customers seated and of tables. The skip is geometric, as if the
    chance of a new table stayed what it is now. The candidate then opens a table with the ratio of
    the true chance to that one, which makes the draw exact.
    """
    seated, tables = progress
    candidate = seated + jnp.floor(-jnp.log1p(-uniforms[0]) / jnp.log1p(r / seated))
    present = (candidate < customers) & (r > 0) & (customers < jnp.inf)
    tables += present & (uniforms[1] * (r + candidate) < r + seated)
    following = jnp.maximum(candidate + 1, jnp.nextafter(candidate, jnp.inf))
    return (following, tables), tables, ~present | (following >= customers)
