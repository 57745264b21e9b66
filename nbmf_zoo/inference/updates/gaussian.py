"""Normal vectors given by a precision matrix: one for each of many lines, or one for them all."""

from functools import partial

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float


def precision_root(
    gram: Float[Array, "#n k k"], prior: Float[Array, " k"]
) -> Float[Array, "#n k k"]:
    """The Cholesky factor of `gram + diag(prior)`."""
    # With little noise, rounding in the Gram matrix could otherwise outweigh the prior.
    diagonal = prior + 4 * jnp.finfo(gram.dtype).eps * gram
    return jnp.linalg.cholesky(gram + jnp.eye(gram.shape[-1]) * diagonal)


def solve(
    root: Float[Array, "#n k k"], slope: Float[Array, "n k"], noise: Array | float = 0.0
) -> Float[Array, "n k"]:
    """The mean; with standard normal `noise`, a draw."""
    return _triangular(root, _triangular(root, slope, "N") + noise, "T")


def _triangular(root: Array, right: Array, trans: str) -> Array:
    by_root = partial(solve_triangular, lower=True, trans=trans)
    return (
        by_root(root[0], right.T).T if len(root) == 1 else by_root(root, right[..., None])[..., 0]
    )
