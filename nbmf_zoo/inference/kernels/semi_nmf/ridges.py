"""Moves that leave `scores @ loadings` as it is, along which plain Gibbs steps only creep."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from nbmf_zoo.core.sites import Sites
from nbmf_zoo.distributions import positive_normal_from_uniform
from nbmf_zoo.encoded.rows import Rows

Factors = tuple[Float[Array, "rows rank"], Float[Array, "rank columns"]]


def rescale(key: PRNGKeyArray, factors: Factors, hyper: Sites, rows: Rows) -> Factors:
    """A Metropolis step for each source, multiplied by e^t as its scores are divided by it."""
    scores, loadings = factors
    sums, (rank, columns) = rows.sum(scores), loadings.shape
    step_key, accept_key = jax.random.split(key)

    def log_density(t: Array) -> Array:
        offsets = jnp.exp(t)[:, None] * loadings - hyper["source_mean"][:, None]
        of_sources = (offsets**2).sum(axis=1) / (2 * hyper["source_var"])
        of_scores = hyper["mixing_rate"] * jnp.exp(-t) * sums
        return (columns - rows.count) * t - of_sources - of_scores

    t = 2.4 * jax.random.normal(step_key, (rank,)) / (rows.count + 2 * columns) ** 0.5
    taken = log_density(t) - log_density(0 * t) > -jax.random.exponential(accept_key, (rank,))
    scale = jnp.exp(jnp.where(taken, t, 0))
    return scores / scale, loadings * scale[:, None]


def shear(key: PRNGKeyArray, factors: Factors, hyper: Sites, rows: Rows) -> Factors:
    """For each source k and a partner j, add t times source j to k, and let j's scores make up.

    The map has unit Jacobian, so t's conditional is normal, cut off where a score reaches zero.
    """
    rank = len(factors[1])
    if rank == 1:
        return factors
    uniforms = jax.random.uniform(key, (rank + 1,))
    offset, tiny = 1 + (uniforms[-1] * (rank - 1)).astype(int), jnp.finfo(uniforms.dtype).tiny

    def move(k: Array, factors: Factors) -> Factors:
        scores, loadings = factors
        j, variance = (k + offset) % rank, hyper["source_var"][k]
        precision = (loadings[j] ** 2).sum() / variance
        slope = hyper["mixing_rate"][j] * rows.sum(scores[:, k])
        slope -= (loadings[j] * (loadings[k] - hyper["source_mean"][k])).sum() / variance
        most = rows.min(scores[:, j] / scores[:, k])
        t = most - positive_normal_from_uniform(uniforms[k], precision * most - slope, precision)
        moved = jnp.maximum(scores[:, j] - t * scores[:, k], tiny)
        return scores.at[:, j].set(moved), loadings.at[k].add(t * loadings[j])

    return lax.fori_loop(0, rank, move, factors)
