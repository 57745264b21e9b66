"""Places in a matrix, at which a model is asked for the distribution of its cells.

A model's `observation` gets a `Place` as its argument `at`: either a `Grid` or some `Points`. The
two have the same methods, whose results broadcast against each other. So one expression, such
as `at.product(scores, loadings) + at.by_column(bias)`, serves for the whole matrix, for a block of
it, and for a list of held-out cells.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from nbmf_zoo.core.precision import matmul

# Forming the whole product and looking cells up in it is faster than a dot product for each cell,
# as long as about this share of the cells is wanted. The second limit bounds its memory.
_DENSE_FROM = 0.03
_DENSE_UP_TO = 2**26
PROBES = 64


class Grid(NamedTuple):
    """The cells where some rows cross some columns. `Grid()` is the whole matrix.

    A quantity at these cells is a matrix, with a row for each of `rows` and a column for each of
    `columns`.

    Attributes:
        rows: The positions of the rows, or `None` for all of them.
        columns: The positions of the columns, or `None` for all of them.

    Examples:
        >>> import nbmf_zoo as nz
        >>> import numpy as np
        >>> from nbmf_zoo.encoded.places import Grid
        >>> scores, loadings = np.array([[1.0], [2.0], [3.0]]), np.array([[1.0, 10.0]])
        >>> at = Grid(rows=np.array([0, 2]))
        >>> isinstance(at, nz.models.Place)
        True
        >>> (at.product(scores, loadings) + at.by_column(np.array([0.5, 0.0]))).tolist()
        [[1.5, 10.0], [3.5, 30.0]]
    """

    rows: Int[Array, " r"] | None = None
    columns: Int[Array, " c"] | None = None

    def by_row(self, values: Float[Array, "rows ..."]) -> Array:
        """Take a value for every row of the matrix, and return those of the grid's rows.

        The result has a second axis of length 1, so that it broadcasts across the columns.
        """
        return (values if self.rows is None else values[self.rows])[:, None]

    def by_column(self, values: Float[Array, "columns ..."]) -> Array:
        """Take a value for every column of the matrix, and return those of the grid's columns.

        A vector comes back as a vector, which broadcasts down the rows.
        """
        return values if self.columns is None else values[self.columns]

    def product(
        self, scores: Float[Array, "rows rank"], loadings: Float[Array, "rank columns"]
    ) -> Float[Array, "r c"]:
        """Return `scores @ loadings` at these cells, given the factors of the whole matrix."""
        return matmul(self.by_row(scores)[:, 0], self.by_column(loadings.T).T)

    def by_cell(self, values: Array) -> Array:
        """Take a table that broadcasts to the whole matrix, and return it at these cells."""
        if not np.ndim(values):
            return values
        values = values if len(values) == 1 else self.by_row(values)[:, 0]
        return values if values.shape[1] == 1 else self.by_column(values.T).T


class Points(NamedTuple):
    """A list of single cells. It has the methods of `Grid`.

    A quantity at these cells is a vector, with an entry for each cell.

    Attributes:
        rows: The position of each cell's row.
        columns: The position of each cell's column.

    Examples:
        >>> import nbmf_zoo as nz
        >>> import numpy as np
        >>> from nbmf_zoo.encoded.places import Points
        >>> scores, loadings = np.array([[1.0], [2.0], [3.0]]), np.array([[1.0, 10.0]])
        >>> at = Points(rows=np.array([0, 2]), columns=np.array([0, 1]))
        >>> isinstance(at, nz.models.Place)
        True
        >>> (at.product(scores, loadings) + at.by_column(np.array([0.5, 0.0]))).tolist()
        [1.5, 30.0]
    """

    rows: Int[Array, " cells"]
    columns: Int[Array, " cells"]

    def by_row(self, values: Float[Array, "rows ..."]) -> Array:
        """Take a value for every row of the matrix, and return that of each cell's row."""
        return values[self.rows]

    def by_column(self, values: Float[Array, "columns ..."]) -> Array:
        """Take a value for every column of the matrix, and return that of each cell's column."""
        return values[self.columns]

    def product(
        self, scores: Float[Array, "rows rank"], loadings: Float[Array, "rank columns"]
    ) -> Float[Array, " cells"]:
        """Return `scores @ loadings` at each cell, given the factors of the whole matrix."""
        whole = scores.shape[0] * loadings.shape[1]
        if whole <= min(self.rows.size / _DENSE_FROM, _DENSE_UP_TO):
            return matmul(scores, loadings)[self.rows, self.columns]
        return (self.by_row(scores) * self.by_column(loadings.T)).sum(axis=-1)

    def by_cell(self, values: Array) -> Array:
        """Take a table that broadcasts to the whole matrix, and return it at these cells."""
        if not np.ndim(values):
            return values
        return values[self.rows * (len(values) > 1), self.columns * (values.shape[1] > 1)]


# What a model's `observation` receives as `at`. Both kinds have `product`, `by_row`, `by_column`
# and `by_cell`, so a declaration that uses only those need not know which one it has.
Place = Grid | Points


def probes(shape: tuple[int, ...]) -> Points:
    """Return up to `PROBES` cells chosen at random, but the same for every matrix of this shape.

    A fit records its predictions at these cells in every draw, to judge convergence by them.
    """
    cells = math.prod(shape)
    chosen = np.sort(np.random.default_rng(0).choice(cells, min(PROBES, cells), replace=False))
    return Points(*np.unravel_index(chosen, shape))  # type: ignore[arg-type]
