"""Means and draws of normal vectors that are given by a precision matrix and a slope.

The density of a vector x is proportional to `exp(slope @ x - x @ precision @ x / 2)`. Each of n
vectors has its own slope. Each has its own precision too, or else one precision serves them all.
"""

from functools import partial

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float


def precision_root(
    gram: Float[Array, "#n k k"], prior: Float[Array, "... k"]
) -> Float[Array, "#n k k"]:
    """Return the lower Cholesky factor of each precision `gram + diag(prior)`.

    `prior` is one vector for all the matrices, or has the shape (n, 1, k) to give each its own.
    """
    # With little noise, rounding in the Gram matrix can outweigh the prior and leave the sum
    # indefinite. So the diagonal is raised by a few rounding errors.
    diagonal = prior + 4 * jnp.finfo(gram.dtype).eps * gram
    return jnp.linalg.cholesky(gram + jnp.eye(gram.shape[-1]) * diagonal)


def solve(
    root: Float[Array, "#n k k"],
    slope: Float[Array, "n k"],
    noise: Float[Array, "... k"] | float = 0.0,
) -> Float[Array, "n k"]:
    """Return each vector's mean, `inverse(precision) @ slope`, or a draw if `noise` is given.

    `root` comes from `precision_root`. For a draw, `noise` must be standard normal.
    """
    return _triangular(root, _triangular(root, slope, "N") + noise, "T")


def _triangular(
    root: Float[Array, "#n k k"], right: Float[Array, "n k"], trans: str
) -> Float[Array, "n k"]:
    """Solve `root @ x = right` for each x, or with the transposed root if `trans` is "T"."""
    by_root = partial(solve_triangular, lower=True, trans=trans)
    return (
        by_root(root[0], right.T).T if len(root) == 1 else by_root(root, right[..., None])[..., 0]
    )
