"""A slice step (Neal 2003) along a line on which the log density is quadratic.

The slice is an interval with known ends, so the step takes two uniforms and no search. Unlike
inversion, it needs no care however far out in a tail the allowed part of the line lies.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

PerLine = Float[Array, "*#lines"]


def slice_step(
    uniforms: Float[Array, "2 *#lines"],
    rise: PerLine,
    curvature: PerLine,
    back: PerLine,
    forth: PerLine,
) -> PerLine:
    """Return a step t from 0 that leaves `exp(rise t − curvature t² / 2)` invariant.

    The density is cut off below `−back` and above `forth`, either of which may be infinite.
    """
    depth = jnp.finfo(uniforms.dtype).eps / 2 - jnp.log1p(-uniforms[0])
    # These are the roots of a quadratic, in the form in which nothing cancels.
    reach = jnp.abs(rise) + jnp.hypot(rise, jnp.sqrt(2 * curvature * depth))
    downhill, uphill = 2 * depth / reach, reach / curvature
    back = jnp.minimum(back, jnp.where(rise > 0, downhill, uphill))
    forth = jnp.minimum(forth, jnp.where(rise > 0, uphill, downhill))
    # A direction of zero makes the line flat and endless, and then there is nowhere to go.
    return jnp.where(reach > 0, uniforms[1] * (back + forth) - back, 0)


def room(scores: PerLine, direction: PerLine) -> PerLine:
    """Return how many times `direction` can be added to each score before that reaches zero."""
    return jnp.where(direction < 0, -scores / direction, jnp.inf)
