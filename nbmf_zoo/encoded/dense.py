"""Data and places in it, as JAX trees that compiled code takes as arguments."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from nbmf_zoo.data import Matrix


def padded_rows(arrays: PyTree, height: int) -> PyTree:
    """With zeros, on the host."""

    def padded(values: np.ndarray | Array) -> np.ndarray:
        return np.pad(values, [(0, height - len(values))] + [(0, 0)] * (values.ndim - 1))

    return jax.tree.map(padded, arrays)


class Dense(NamedTuple):
    """Every cell of a matrix. A missing one holds 0, since a masked NaN still poisons gradients."""

    values: Float[Array, "rows columns"]
    observed: Bool[Array, "rows columns"]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    @classmethod
    def of(cls, X: "Matrix | Array") -> "Dense":
        # NumPy is used where it can be, since each eager JAX operation is compiled on its own.
        xp = np if isinstance(X, Matrix) else jnp
        values = xp.asarray(X, dtype=jax.dtypes.canonicalize_dtype(float))
        observed = ~xp.isnan(values)
        return jax.device_put(cls(xp.where(observed, values, 0), observed))
