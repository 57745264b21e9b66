"""The dense form of encoded data, which holds every cell, and the padding of arrays by rows."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from nbmf_zoo.data import Matrix


def padded_rows(arrays: PyTree, height: int) -> PyTree:
    """Return a tree of NumPy arrays: those given, with rows of zeros added up to `height`."""

    def padded(values: np.ndarray | Array) -> np.ndarray:
        return padded_to(np.asarray(values), (height, *values.shape[1:]))

    return jax.tree.map(padded, arrays)


def padded_to(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return an array with zeros added along each axis, up to this shape."""
    if values.shape == shape:
        return values
    return np.pad(values, [(0, to - size) for size, to in zip(values.shape, shape, strict=True)])


def padded_facts(X: Matrix, shape: tuple[int, ...]) -> dict[str, Any]:
    """Return the facts about the cells of `X`, with neutral ones in the padding up to `shape`."""
    found = {}
    for name, values in X._cell_facts().items():
        width = 1 if np.ndim(getattr(X, name)) == 1 else shape[1]
        is_mask = values.dtype == bool
        found[name] = np.full((shape[0], width), not is_mask, bool if is_mask else _float())
        found[name][: len(values), : values.shape[1]] = values
    return found


def _float() -> np.dtype:
    return jax.dtypes.canonicalize_dtype(float)


class Dense(NamedTuple):
    """Every cell of a matrix, with a mask of those that are observed.

    Attributes:
        values: The cells. A missing one holds 0, since a masked NaN still poisons gradients.
        observed: Whether each cell is observed.
    """

    values: Float[Array, "rows columns"]
    observed: Bool[Array, "rows columns"]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    @classmethod
    def of(cls, X: "Matrix | Array", shape: tuple[int, ...] | None = None) -> "Dense":
        """Encode a labelled matrix, or a JAX array that may be traced. NaN marks a missing cell.

        A labelled matrix may be padded with missing cells to a larger `shape`.
        """
        # NumPy is used where it can be, since each eager JAX operation is compiled on its own.
        xp = np if isinstance(X, Matrix) else jnp
        values = xp.asarray(X, dtype=_float())
        observed = ~xp.isnan(values)
        parts = xp.where(observed, values, 0), observed
        return jax.device_put(cls._make(padded_to(one, shape or one.shape) for one in parts))


class Measured(NamedTuple):
    """The fields of `Dense`, and in `facts` the cells' `sd`, which are `censored`, or both."""

    values: Float[Array, "rows columns"]
    observed: Bool[Array, "rows columns"]
    facts: dict[str, Array]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape
