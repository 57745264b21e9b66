"""The observed cells of a matrix: all of it under a mask, or a list of them where they are few."""

import math
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from nbmf_zoo.core.devices import at_once
from nbmf_zoo.core.precision import matmul
from nbmf_zoo.data import Matrix, Stream
from nbmf_zoo.encoded.dense import padded_facts, padded_rows, padded_to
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
    """The observed cells of a matrix, with the sums and products that factor models take of them.

    The cells are held either as the whole grid under a mask, or as a padded list. The methods hide
    the difference: a quantity for each cell has the shape of `values`, or broadcasts to it. A
    "line" is a row or a column, and the argument `side` says which: `ROWS` or `COLUMNS`. Sums for a
    column, or of all the cells, include the rows that are not in hand.

    Attributes:
        values: The cells' values, and 0 for missing cells and padding.
        mask: 1 for an observed cell, and otherwise 0. A grid with no missing cell has a single 1.
        at: Where the cells lie: the whole `Grid`, or some `Points`.
        counts: The number of observed cells in hand in each row, and in each column.
        rows: The rows in hand.
        columns: The columns, which like the rows may be followed by padding.
        shape: The numbers of rows in hand and of columns, with any padding.
        covariates: The terms of each row in hand, if the data has any.
        facts: What is known about the cells, as tables that broadcast to the whole grid.
    """

    values: Array
    mask: Array
    at: Place
    counts: tuple[Array, Array]
    rows: Rows
    columns: Rows
    shape: tuple[int, int] = field(metadata={"static": True})
    covariates: Array | None = None
    facts: dict[str, Array] | None = None

    @staticmethod
    def lists(X: Matrix | Stream) -> bool:
        """Return whether `X` is held as a list: its observed cells are few, or its grid is huge."""
        size = X.shape[0] * X.shape[1]
        return X.n_observed < _LISTED_BELOW * size or (
            X.absent == "missing" and size > _LARGEST_GRID
        )

    @classmethod
    def of(
        cls,
        X: Matrix,
        whole: Matrix | Stream | None = None,
        rows: Rows | None = None,
        columns: Rows | None = None,
    ) -> "Observed":
        """Encode `X`, which may be the part `rows` of the larger data `whole`.

        The whole then decides between a grid and a list, so that all parts have the same structure.
        """
        whole, rows = X if whole is None else whole, rows or Rows(len(X))
        columns = columns or Rows(X.shape[1])
        shape, dtype = (rows.height, columns.height), jax.dtypes.canonicalize_dtype(float)
        fields: Any
        if cls.lists(whole):
            entries = Entries.of(cells := X._observed(), rows._steps)
            counts = [np.bincount(cells[side], minlength=X.shape[side]) for side in (ROWS, COLUMNS)]
            mask = np.arange(len(entries.values)) < len(cells.values)
            fields = entries.values, mask.astype(dtype), entries.at
        else:
            values = np.asarray(X, dtype)
            mask = ~np.isnan(values)
            counts = [mask.sum(axis=1), mask.sum(axis=0)]
            values, mask = padded_to(np.where(mask, values, 0), shape), padded_to(mask, shape)
            complete = whole.n_observed == math.prod(whole.shape)
            fields = values, (mask[:1, :1] if complete else mask).astype(dtype), Grid()
        lines: Any = tuple(padded_to(counts[i], (shape[i],)).astype(dtype) for i in (ROWS, COLUMNS))
        terms = None if X.covariates is None else padded_rows(X.covariates.astype(dtype), shape[0])
        known = terms, padded_facts(X, shape) or None
        return jax.device_put(cls(*fields, lines, rows, columns, shape, *known))  # type: ignore[call-arg]

    @property
    def views(self) -> dict[str, "Observed"]:
        """This matrix as the one view `"obs"`, so that code for `ObservedViews` takes it too."""
        return {"obs": self}

    def fact(self, name: str) -> Array | None:
        """Return the cells' `exposure`, `sd` or `censored`, or `None` if they have none."""
        return self.at.by_cell(self.facts[name]) if name in (self.facts or ()) else None  # type: ignore[index]

    def lines(self, side: int | None) -> Rows:
        """Return the lines of one side as a `Rows`, through which to sum over them.

        Columns are never split, so all of them are in hand. `None` gives a single line.
        """
        return Rows(1) if side is None else (self.rows, self.columns)[side]

    def spread(self, side: int | None, values: Array) -> Array:
        """Shape a value for each row, for each column or for all (`None`) to fit the cells."""
        return values if side is None else (self.at.by_row, self.at.by_column)[side](values)

    def count(self, side: int | None) -> Array:
        """Return the number of observed cells in each row, in each column or in all (`None`)."""
        return self.joined(side, self.counts[ROWS].sum() if side is None else self.counts[side])

    def over(self, side: int | None, values: Array) -> Array:
        """Return the total of a value for each row, for each column or for all (`None`)."""
        return self.lines(side).sum(values.ravel())

    def joined(self, side: int | None, sums: Array) -> Array:
        """Complete sums over the cells in hand by adding those of the other rows.

        Sums by row are complete already. Those by column, or of all the cells (`None`), are not.
        """
        return sums if side == ROWS else self.rows.total(sums)

    def sum(self, side: int | None, cells: Array | float) -> Array:
        """Sum a quantity over the observed cells of each row, of each column or of all (`None`)."""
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
        """Return, for each cell, the dot product of its row's vector and its column's vector.

        `own` holds a vector for each line of `side`, and `other` one for each line of the other
        side.
        """
        rows, columns = (own, other) if side == ROWS else (other, own)
        if isinstance(self.at, Grid):
            return matmul(rows, columns.T)
        products = lax.map(
            lambda at: (rows[at.rows] * columns[at.columns]).sum(axis=1),
            Points(*(_in_blocks(axis, own.shape[1]) for axis in self.at)),  # type: ignore[arg-type]
        )
        return products.ravel()[: self.values.size]

    def totals(
        self, side: int, weights: Array, other: Float[Array, "m width"]
    ) -> Float[Array, "#n width"]:
        """Return, for each line of `side`, the weighted sum of the other side's vectors.

        For rows that is `weights @ other`, and for columns `weights.T @ other`. `weights` has a
        value for each cell, and the caller must have multiplied it by `mask`. Where it is broadcast
        so that all the lines have the same weights, the result has one line for all.
        """
        if side == ROWS:
            return self._totals(side, weights, self.columns.only(other))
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

        blocks = tuple(
            _in_blocks(part, other.shape[1]) for part in (self.at[side], self.at[1 - side], weights)
        )
        return lax.scan(add, jnp.zeros((self.shape[side], other.shape[1])), blocks)[0]


def _in_blocks(values: Array, width: int) -> Array:
    """Cut a vector into zero-padded blocks, so that a loop over them needs little memory."""
    size = min(len(values), at_once(_BLOCK, width))
    return jnp.pad(values, (0, -len(values) % size)).reshape(-1, size)
