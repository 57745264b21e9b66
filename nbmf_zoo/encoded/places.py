"""Places in a matrix, at which a model is asked for the distribution of its cells."""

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
    """The cells where some rows cross some columns; `None` stands for all of them."""

    rows: Int[Array, " r"] | None = None
    columns: Int[Array, " c"] | None = None

    def by_row(self, values: Float[Array, "rows ..."]) -> Array:
        """One value per row, shaped to broadcast against the cells."""
        return (values if self.rows is None else values[self.rows])[:, None]

    def by_column(self, values: Float[Array, "columns ..."]) -> Array:
        """One value per column, shaped to broadcast against the cells."""
        return values if self.columns is None else values[self.columns]

    def product(
        self, scores: Float[Array, "rows rank"], loadings: Float[Array, "rank columns"]
    ) -> Float[Array, "r c"]:
        """`scores @ loadings` at these cells."""
        return matmul(self.by_row(scores)[:, 0], self.by_column(loadings.T).T)


class Points(NamedTuple):
    """A list of single cells. It has the methods of `Grid`."""

    rows: Int[Array, " cells"]
    columns: Int[Array, " cells"]

    def by_row(self, values: Float[Array, "rows ..."]) -> Array:
        return values[self.rows]

    def by_column(self, values: Float[Array, "columns ..."]) -> Array:
        return values[self.columns]

    def product(
        self, scores: Float[Array, "rows rank"], loadings: Float[Array, "rank columns"]
    ) -> Float[Array, " cells"]:
        whole = scores.shape[0] * loadings.shape[1]
        if whole <= min(self.rows.size / _DENSE_FROM, _DENSE_UP_TO):
            return matmul(scores, loadings)[self.rows, self.columns]
        return (self.by_row(scores) * self.by_column(loadings.T)).sum(axis=-1)


# What a model's `observation` receives as `at`. Both kinds have `product`, `by_row` and
# `by_column`, so a declaration that uses only those need not know which one it has.
Place = Grid | Points


def probes(shape: tuple[int, ...]) -> Points:
    """A fixed sample of cells, the same for every fit of this shape."""
    cells = math.prod(shape)
    chosen = np.sort(np.random.default_rng(0).choice(cells, min(PROBES, cells), replace=False))
    return Points(*np.unravel_index(chosen, shape))  # type: ignore[arg-type]
