"""A large matrix of zeros and ones, held as bits and unpacked a block of rows at a time."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree, UInt8

from nbmf_zoo.core.devices import at_once
from nbmf_zoo.data import Matrix
from nbmf_zoo.encoded.dense import Dense

# A sparse matrix is packed from this many cells. A block has about this many.
_FEWEST_CELLS, _BLOCK_CELLS = 2**26, 2**19

Sums = TypeVar("Sums")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Packed:
    """The cells of a binary matrix, eight to a byte.

    Code that calls `scan` never holds more than a block unpacked. Any other code can treat this as
    a `Dense`, and then gets the whole matrix.

    Attributes:
        ones: Whether each cell is 1.
        gaps: Whether each cell is missing, or `None` if none is.
        real_rows: Whether each row of each block is one of the data's, and not padding.
        real_columns: The same for each column.
        shape: The numbers of rows and of columns, with any padding but that of the last block.
    """

    ones: UInt8[Array, "blocks height bytes"]
    gaps: UInt8[Array, "blocks height bytes"] | None
    real_rows: Bool[Array, "blocks height"]
    real_columns: Bool[Array, " columns"]
    shape: tuple[int, int] = field(metadata={"static": True})

    @staticmethod
    def suits(X: Matrix) -> bool:
        """Return whether `X` is large, and is a sparse matrix whose absent entries are zeros."""
        return X.is_sparse and X.absent == "zero" and math.prod(X.shape) >= _FEWEST_CELLS

    @classmethod
    def of(cls, X: Matrix, shape: tuple[int, int] | None = None) -> "Packed":
        """Pack a sparse matrix, which may be padded with missing cells to a larger `shape`."""
        rows, columns = shape or X.shape
        height = min(rows, max(1, at_once(_BLOCK_CELLS, 4) // columns))
        blocks = -(-rows // height)

        def bits(is_set: Callable[[np.ndarray], np.ndarray]) -> Array:
            packed = np.zeros((blocks, height, -(-columns // 8)), np.uint8)
            for block, top in enumerate(range(0, len(X), height)):
                flags = np.packbits(is_set(X.values[top : top + height].toarray()), axis=1)
                packed[block, : len(flags), : flags.shape[1]] = flags
            return jax.device_put(packed)

        gaps = bits(np.isnan) if X.n_observed < math.prod(X.shape) else None
        real = np.arange(blocks * height).reshape(blocks, height) < len(X)
        real_rows, real_columns = jax.device_put((real, np.arange(columns) < X.shape[1]))
        return cls(bits(lambda values: values == 1), gaps, real_rows, real_columns, (rows, columns))

    def scan(
        self,
        visit: Callable[[Sums, Dense, Array], tuple[Sums, PyTree]],
        sums: Sums,
        by_row: Float[Array, "rows ..."],
    ) -> tuple[Sums, PyTree]:
        """Call `visit(sums, block, the block's part of by_row)` on each block in turn.

        `visit` returns the new sums, and arrays with a value for each row of the block. The result
        is the last sums, and those arrays for all the rows.
        """
        blocks, height = self.real_rows.shape
        spare = [(0, blocks * height - len(by_row))] + [(0, 0)] * (by_row.ndim - 1)
        parts = jnp.pad(by_row, spare, "edge").reshape(blocks, height, *by_row.shape[1:])
        sums, found = lax.scan(
            lambda sums, own: visit(sums, self._unpacked(*own[:3]), own[3]),
            sums,
            (self.ones, self.gaps, self.real_rows, parts),
        )
        return sums, jax.tree.map(self._joined, found)

    @property
    def dense(self) -> Dense:
        """The whole matrix, unpacked."""
        return jax.tree.map(self._joined, self._unpacked(self.ones, self.gaps, self.real_rows))

    @property
    def values(self) -> Float[Array, "rows columns"]:
        return self.dense.values

    @property
    def observed(self) -> Bool[Array, "rows columns"]:
        return self.dense.observed

    def __iter__(self) -> Iterator[Array]:
        return iter(self.dense)

    def _joined(self, blocks: Array) -> Array:
        return blocks.reshape(-1, *blocks.shape[2:])[: self.shape[0]]

    def _unpacked(self, ones: Array, gaps: Array | None, real_rows: Array) -> Dense:
        observed = real_rows[..., None] & self.real_columns
        if gaps is not None:
            observed &= jnp.unpackbits(gaps, -1, self.shape[1]) == 0
        return Dense(jnp.unpackbits(ones, -1, self.shape[1]).astype(float), observed)
