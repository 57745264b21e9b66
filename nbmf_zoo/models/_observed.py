"""The observed cells of a matrix: all of it under a mask, or a list of them where they are few."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from nbmf_zoo.data import Matrix
from nbmf_zoo.models._cells import Grid, Place, Points, matmul
from nbmf_zoo.models._sparse import Entries, padded_length

ROWS, COLUMNS = 0, 1

# A listed cell costs about as much as twenty in a matrix product.
_LISTED_BELOW = 0.05
_LARGEST_GRID = 2**26
_BLOCK = 4096


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Observed:
    """Quantities per cell have the shape of `values`, or broadcast to it.

    Attributes:
        values: Those of the cells, and 0 for missing ones and padding.
        mask: 1 for an observed cell, and otherwise 0. It is a single 1 if all are observed.
        at: Where the cells lie.
        counts: The number of them in each row, and in each column.
    """

    values: Array
    mask: Array
    at: Place
    counts: tuple[Array, Array]
    shape: tuple[int, int] = field(metadata={"static": True})

    @staticmethod
    def lists(X: Matrix) -> bool:
        size = X.shape[0] * X.shape[1]
        return X.n_observed < _LISTED_BELOW * size or (
            X.absent == "missing" and size > _LARGEST_GRID
        )

    @classmethod
    def of(cls, X: Matrix) -> "Observed":
        dtype, size = jax.dtypes.canonicalize_dtype(float), X.shape[0] * X.shape[1]
        if cls.lists(X):
            entries = Entries.of(cells := X._observed())
            counts: Any = [
                np.bincount(at, minlength=n).astype(dtype)
                for at, n in zip(cells[:2], X.shape, strict=True)
            ]
            mask = (np.arange(padded_length(X.n_observed)) < X.n_observed).astype(dtype)
            return jax.device_put(cls(entries.values, mask, entries.at, tuple(counts), X.shape))  # type: ignore[arg-type]
        values = np.asarray(X, dtype)
        mask = (~np.isnan(values)).astype(dtype)
        counts, mask = (
            (mask.sum(axis=1), mask.sum(axis=0)),
            mask[:1, :1] if X.n_observed == size else mask,
        )
        return jax.device_put(cls(np.nan_to_num(values), mask, Grid(), counts, X.shape))  # type: ignore[arg-type]

    @property
    def views(self) -> dict[str, "Observed"]:
        return {"obs": self}

    def spread(self, side: int | None, values: Array) -> Array:
        """A value per row, per column, or for all (`None`), shaped to broadcast over cells."""
        return values if side is None else (self.at.by_row, self.at.by_column)[side](values)

    def count(self, side: int | None) -> Array:
        return self.counts[0].sum() if side is None else self.counts[side]

    def sum(self, side: int | None, cells: Array | float) -> Array:
        """The sum over the observed cells: for each row, for each column, or of all."""
        cells = jnp.broadcast_to(self.mask * cells, self.values.shape)
        if isinstance(self.at, Grid):
            # On a CPU a product is faster than a sum, into which XLA fuses its terms unvectorised.
            sums = self.totals(side or ROWS, cells, jnp.ones((self.shape[1 - (side or ROWS)], 1)))
            return sums.sum() if side is None else sums[:, 0]
        if side is None:
            return cells.sum()
        return jax.ops.segment_sum(cells, self.at[side], self.shape[side])

    def product(
        self, side: int, own: Float[Array, "n width"], other: Float[Array, "m width"]
    ) -> Array:
        """For each cell, the dot product of its vector on this `side` with that on the other."""
        rows, columns = (own, other) if side == ROWS else (other, own)
        if isinstance(self.at, Grid):
            return matmul(rows, columns.T)
        products = lax.map(
            lambda at: (rows[at.rows] * columns[at.columns]).sum(axis=1),
            Points(*map(_in_blocks, self.at)),  # type: ignore[arg-type]
        )
        return products.ravel()[: self.values.size]

    def totals(
        self, side: int, weights: Array, other: Float[Array, "m width"]
    ) -> Float[Array, "#n width"]:
        """For each line of this `side`: the other side's vectors, summed under masked weights.

        Where all the lines have the same weights, there is one result for all.
        """
        if isinstance(self.at, Grid):
            if weights.shape[1 - side] == 1:
                return weights.reshape(-1, 1) * other.sum(axis=0)
            return matmul(weights, other) if side == ROWS else matmul(other.T, weights).T

        def add(sums: Array, block: tuple[Array, ...]) -> tuple[Array, None]:
            return sums.at[block[0]].add(block[2][:, None] * other[block[1]]), None

        blocks = tuple(map(_in_blocks, (self.at[side], self.at[1 - side], weights)))
        return lax.scan(add, jnp.zeros((self.shape[side], other.shape[1])), blocks)[0]


def _in_blocks(values: Array) -> Array:
    size = min(len(values), _BLOCK)
    return jnp.pad(values, (0, -len(values) % size)).reshape(-1, size)
