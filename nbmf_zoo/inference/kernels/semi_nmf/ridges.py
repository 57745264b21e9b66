"""Moves that leave `scores @ loadings` unchanged, in directions where Gibbs steps only creep.

The likelihood is constant along these ridges, so the priors alone decide each move. Every move
changes both factors, and none is in the paper.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from nbmf_zoo.core.sites import Sites
from nbmf_zoo.distributions import positive_normal_from_uniform
from nbmf_zoo.encoded.components import Components
from nbmf_zoo.encoded.rows import Rows
from nbmf_zoo.inference.kernels.semi_nmf.slices import room, slice_step

# The scores and the loadings. A row of the loadings is a source.
Factors = tuple[Float[Array, "rows rank"], Float[Array, "rank columns"]]


def rescale(
    key: PRNGKeyArray, factors: Factors, hyper: Sites, rows: Rows, columns: Rows, held: int = 0
) -> Factors:
    """Return the factors after a Metropolis step on the scale of each source but the first `held`.

    The proposal multiplies the source by e^t and divides its scores by e^t, for a normal t.
    """
    scores, loadings = factors
    sums, rank = rows.sum(scores), len(loadings)
    step_key, accept_key = jax.random.split(key)

    def log_density(t: Float[Array, " rank"]) -> Float[Array, " rank"]:
        """Return each component's log prior after the move, with the log Jacobian."""
        of_sources = _source_energy(jnp.exp(t)[:, None] * loadings, hyper)
        of_scores = hyper["mixing_rate"] * jnp.exp(-t) * sums
        return (columns.count - rows.count) * t - of_sources - of_scores

    t = 2.4 * jax.random.normal(step_key, (rank,)) / (rows.count + 2 * columns.count) ** 0.5
    taken = log_density(t) - log_density(0 * t) > -jax.random.exponential(accept_key, (rank,))
    scale = jnp.exp(jnp.where(taken & (jnp.arange(rank) >= held), t, 0))
    return scores / scale, loadings * scale[:, None]


def _source_energy(loadings: Float[Array, "rank columns"], hyper: Sites) -> Float[Array, " rank"]:
    """Return each source's negative log prior but for a constant, be it exponential or normal."""
    if "source_rate" in hyper:
        return hyper["source_rate"] * loadings.sum(axis=1)
    offsets = loadings - hyper["source_mean"][:, None]
    return (offsets**2).sum(axis=1) / (2 * hyper["source_var"])


def shear(
    key: PRNGKeyArray,
    factors: Factors,
    hyper: Sites,
    rows: Rows,
    components: Components,
    held: int = 0,
) -> Factors:
    """Return the factors after each free source k has had t times a partner j added to it.

    The scores of j lose t times those of k, which keeps the product. The map has unit Jacobian, so
    the conditional of t is normal, cut off where a score reaches zero, and t is drawn from it.
    """
    if components.width == 1:
        return factors
    uniforms = jax.random.uniform(key, (components.width + 1,))
    rank = jnp.asarray(components.count, int)
    offset, tiny = 1 + (uniforms[-1] * (rank - 1)).astype(int), jnp.finfo(uniforms.dtype).tiny

    def move(k: Int[Array, ""], factors: Factors) -> Factors:
        scores, loadings = factors
        j, variance = (k + offset) % rank, hyper["source_var"][k]
        precision = (loadings[j] ** 2).sum() / variance
        slope = hyper["mixing_rate"][j] * rows.sum(scores[:, k])
        slope -= (loadings[j] * (loadings[k] - hyper["source_mean"][k])).sum() / variance
        most = rows.min(scores[:, j] / scores[:, k])
        t = most - positive_normal_from_uniform(uniforms[k], precision * most - slope, precision)
        moved = jnp.maximum(scores[:, j] - t * scores[:, k], tiny)
        return scores.at[:, j].set(moved), loadings.at[k].add(t * loadings[j])

    return lax.fori_loop(held, rank * (rank > 1), move, factors)


def tilt(key: PRNGKeyArray, factors: Factors, hyper: Sites, rows: Rows) -> Factors:
    """Return the factors after each source j has been added to some others and taken from the rest.

    The prior presses the scores of j against zero, so a `shear`, which raises or lowers them all,
    has very little room. Here they gain t times a random contrast of the other scores, whose sum
    over the rows is zero. Their prior is then unchanged, and they can go much further. The contrast
    does not depend on what moves and the Jacobian is 1, so t takes a slice step.
    """
    rank = len(factors[1])
    if rank < 3:
        return factors
    uniforms = jax.random.uniform(key, (rank, rank + 2))
    others, tiny = 1 - jnp.eye(rank), jnp.finfo(uniforms.dtype).tiny
    contrasts = others * uniforms[:, 2:]
    contrasts -= others * contrasts.sum(axis=1, keepdims=True) / (rank - 1)
    # No tilt changes these sums.
    contrasts /= rows.sum(factors[0])

    def move(j: Int[Array, ""], factors: Factors) -> Factors:
        scores, loadings = factors
        direction, weights = (scores * contrasts[j]).sum(axis=1), contrasts[j] / hyper["source_var"]
        offsets = loadings - hyper["source_mean"][:, None]
        rise = (weights[:, None] * offsets * loadings[j]).sum()
        curvature = (weights * contrasts[j]).sum() * (loadings[j] ** 2).sum()
        back, forth = rows.min(room(scores[:, j, None], direction[:, None] * jnp.array([-1, 1])))
        t = slice_step(uniforms[j, :2], rise, curvature, back, forth)
        moved = jnp.maximum(scores[:, j] + t * direction, tiny)
        return scores.at[:, j].set(moved), loadings - t * jnp.outer(contrasts[j], loadings[j])

    return lax.fori_loop(0, rank, move, factors)
