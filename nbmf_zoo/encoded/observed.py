"""The observed cells of a matrix: all of it under a mask, or a list of them where they are few."""

import math
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from nbmf_zoo.core.precision import matmul
from nbmf_zoo.data import Matrix, Stream
from nbmf_zoo.encoded.dense import padded_rows
from nbmf_zoo.encoded.places import Grid, Place, Points
from nbmf_zoo.encoded.rows import Rows
from nbmf_zoo.encoded.sparse import Entries

# The values of a `side` argument. Where `None` is allowed too, it means the matrix as a whole.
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
        rows: Those in hand. Sums for a column, or of all cells, are over the others too.
    """

    values: Array
    mask: Array
    at: Place
    counts: tuple[Array, Array]
    rows: Rows
    shape: tuple[int, int] = field(metadata={"static": True})

    @staticmethod
    def lists(X: Matrix | Stream) -> bool:
        size = X.shape[0] * X.shape[1]
        return X.n_observed < _LISTED_BELOW * size or (
            X.absent == "missing" and size > _LARGEST_GRID
        )

    @classmethod
    def of(
        cls, X: Matrix, whole: Matrix | Stream | None = None, rows: Rows | None = None
    ) -> "Observed":
        """`X` may be some `rows` of a `whole`, which then decides the form."""
        whole, rows = X if whole is None else whole, rows or Rows(len(X))
        dtype = jax.dtypes.canonicalize_dtype(float)
        fields: Any
        if cls.lists(whole):
            entries = Entries.of(cells := X._observed(), rows.streamed)
            counts = [np.bincount(cells[side], minlength=X.shape[side]) for side in (ROWS, COLUMNS)]
            mask = np.arange(len(entries.values)) < len(cells.values)
            fields = entries.values, mask.astype(dtype), entries.at
        else:
            values = np.asarray(X, dtype)
            mask = ~np.isnan(values)
            counts = [mask.sum(axis=1), mask.sum(axis=0)]
            values, mask = padded_rows((np.where(mask, values, 0), mask), rows.height)
            complete = whole.n_observed == math.prod(whole.shape)
            fields = values, (mask[:1, :1] if complete else mask).astype(dtype), Grid()
        lines: Any = padded_rows(counts[0], rows.height).astype(dtype), counts[1].astype(dtype)
        return jax.device_put(cls(*fields, lines, rows, (rows.height, X.shape[1])))  # type: ignore[call-arg]

    @property
    def views(self) -> dict[str, "Observed"]:
        return {"obs": self}

    def lines(self, side: int | None) -> Rows:
        """The rows or the columns in hand; for `None`, one line that stands for them all."""
        return self.rows if side == ROWS else Rows(1 if side is None else self.shape[side])

    def spread(self, side: int | None, values: Array) -> Array:
        """A value per row, per column, or for all (`None`), shaped to broadcast over cells."""
        return values if side is None else (self.at.by_row, self.at.by_column)[side](values)

    def count(self, side: int | None) -> Array:
        return self.joined(side, self.counts[ROWS].sum() if side is None else self.counts[side])

    def over(self, side: int | None, values: Array) -> Array:
        """The sum of a value per row, per column, or for all."""
        return self.lines(side).sum(values.ravel())

    def joined(self, side: int | None, sums: Array) -> Array:
        """Sums over the cells in hand, by row, by column or of all, with the other rows' added."""
        return sums if side == ROWS else self.rows.total(sums)

    def sum(self, side: int | None, cells: Array | float) -> Array:
        """The sum over the observed cells: for each row, for each column, or of all."""
        cells = jnp.broadcast_to(self.mask * cells, self.values.shape)
        if isinstance(self.at, Grid):
            # On a CPU a product is faster than a sum, into which XLA fuses its terms unvectorised.
            sums = self.totals(side or ROWS, cells, jnp.ones((self.shape[1 - (side or ROWS)], 1)))
            return self.rows.sum(sums[:, 0]) if side is None else sums[:, 0]
        if side is None:
            return self.rows.total(cells.sum())
        return self.joined(side, jax.ops.segment_sum(cells, self.at[side], self.shape[side]))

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
        if side == ROWS:
            return self._totals(side, weights, other)
        return self.rows.total(self._totals(side, weights, self.rows.only(other)))

    def _totals(self, side: int, weights: Array, other: Array) -> Array:
        if isinstance(self.at, Grid):
            if weights.shape[1 - side] == 1:
                return weights.reshape(-1, 1) * other.sum(axis=0)
            if side == ROWS:
                return matmul(weights, other)
            # Without the barrier XLA transposes the weights, which costs more than the product.
            return lax.optimization_barrier(matmul(other.T, weights)).T

        def add(sums: Array, block: tuple[Array, ...]) -> tuple[Array, None]:
            return sums.at[block[0]].add(block[2][:, None] * other[block[1]]), None

        blocks = tuple(map(_in_blocks, (self.at[side], self.at[1 - side], weights)))
        return lax.scan(add, jnp.zeros((self.shape[side], other.shape[1])), blocks)[0]


def _in_blocks(values: Array) -> Array:
    size = min(len(values), _BLOCK)
    return jnp.pad(values, (0, -len(values) % size)).reshape(-1, size)
