"""A move of each row's scores that mixes however much alike the sources are.

Where sources are nearly collinear, as smooth spectra on a common baseline are, the data fixes the
sum of a row's scores far better than their differences. One score can then hardly move while the
others are held. This move changes them together, and is not in the paper.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from nbmf_zoo.inference.kernels.semi_nmf.slices import room, slice_step

_Walk = tuple[Float[Array, "rows rank"], Float[Array, "#rows rank rank"]]


def along_conjugate_directions(
    uniforms: Float[Array, "rank 2 #rows"],
    first: Int[Array, ""],
    scores: Float[Array, "rows rank"],
    slope: Float[Array, "rows rank"],
    gram: Float[Array, "#rows rank rank"],
    rate: Float[Array, "*#rows rank"],
) -> Float[Array, "rows rank"]:
    """Return the scores after a slice step along each of `rank` directions.

    A row's conditional is `exp(slope @ x − x @ gram @ x / 2)` on x > 0. The directions are
    the axes, taken in turn from `first`, each made conjugate to those before it by Gram-Schmidt.
    Away from zero, the steps are then independent of one another. Only the last direction changes
    the last score, so a row that is pressed against zero there slides along that face freely.

    The directions do not depend on the scores, and so each step leaves the conditional invariant.
    The prior's `rate` is already part of `slope`, and serves here only in choosing them.
    """
    rank, limits = scores.shape[1], jnp.finfo(scores.dtype)
    rounding = limits.eps * jnp.diagonal(gram, 0, 1, 2)

    def step(i: Int[Array, ""], walk: _Walk) -> _Walk:
        scores, basis = walk
        direction = basis[:, (first + i) % rank]
        bent, squares = (gram * direction[:, None]).sum(axis=2), direction**2
        rise = (slope * direction - scores * bent).sum(axis=1)
        # Where the sources are dependent, rounding could leave the curvature below zero.
        curvature = jnp.maximum((direction * bent).sum(axis=1), (rounding * squares).sum(axis=1))
        back, forth = (room(scores, sign * direction).min(axis=1) for sign in (-1, 1))
        t = slice_step(uniforms[i], rise, curvature, back, forth)
        # One over the prior's variance is added, to keep a row with little data near the axes.
        overlaps = (basis * (bent + rate**2 * direction)[:, None]).sum(axis=2)
        overlaps /= (curvature + (rate**2 * squares).sum(axis=1))[:, None]
        return (
            jnp.maximum(scores + t[:, None] * direction, limits.tiny),
            basis - overlaps[:, :, None] * direction[:, None],
        )

    axes = jnp.broadcast_to(jnp.eye(rank, dtype=scores.dtype), gram.shape)
    return lax.fori_loop(0, rank, step, (scores, axes))[0]
