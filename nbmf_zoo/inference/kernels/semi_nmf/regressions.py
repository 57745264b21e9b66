"""What the data says of one factor given the other, under normal noise of variance 1."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from nbmf_zoo.core.precision import matmul
from nbmf_zoo.encoded.dense import Dense, Measured
from nbmf_zoo.encoded.rows import Rows
from nbmf_zoo.encoded.sparse import Entries, Sparse
from nbmf_zoo.inference.cpu.callback import call, in_lanes, on_backend
from nbmf_zoo.inference.kernels.counts.components import summed_by_row

# The slope and the precision of the density `exp(slope * x - precision * x**2 / 2)`, for one
# component of each row of a factor. All the rows share one precision if no cell is missing.
Quadratic = tuple[Float[Array, " size"], Float[Array, "#size"]]


class Regression(NamedTuple):
    """The likelihood of each line's vector x, given the other factor and the noise.

    It is proportional to `exp(slope @ x - x @ gram @ x / 2)`. A line is a row with its scores, or a
    column with its loadings. If no cell is missing, all the lines share one `gram`. The
    scores' exponential prior only changes the slope, so their conditional has this form too.
    """

    slope: Float[Array, "size rank"]
    gram: Float[Array, "#size rank rank"]

    def along(self, factor: Float[Array, "size rank"], k: Int[Array, ""]) -> Quadratic:
        """Return the slope and the precision of component k, given the others in `factor`."""
        others = jnp.where(jnp.arange(factor.shape[1]) == k, 0, factor)
        return self.slope[:, k] - (self.gram[:, k] * others).sum(axis=1), self.gram[:, k, k]

    def times(self, weight: Float[Array, "*#size"]) -> "Regression":
        """Return the likelihood raised to a power, which may differ from line to line."""
        return Regression(weight[..., None] * self.slope, weight[..., None, None] * self.gram)

    def given_first(self, known: Float[Array, "size held"]) -> "Regression":
        """Return the regression of the later components, given the values of the first."""
        if not (held := known.shape[1]):
            return self
        taken = (self.gram[:, held:, :held] * known[:, None]).sum(axis=2)
        return Regression(self.slope[:, held:] - taken, self.gram[:, held:, held:])


@dataclass(frozen=True)
class Regressions:
    """The sums over the cells that the kernels of `SemiNMF` and `GaussianNMF` need.

    Attributes:
        data: The cells: all of them under a mask, or the non-zeros of a matrix that lacks none.
        complete: Whether no cell is missing, so that all lines share one Gram matrix.
        rows: The rows in hand.
        columns: The columns. The loadings must be zero in those of padding.
        backend: The implementation of the products with a sparse matrix.
        weights: The precision of each cell, where the cells have known deviations.
    """

    data: Dense | Measured | Sparse
    complete: bool
    rows: Rows
    columns: Rows
    backend: str
    weights: Float[Array, "rows columns"] | None = None

    def _weighed(self, cells: Array) -> Array:
        return cells if self.weights is None else self.weights * cells

    @property
    def count(self) -> Float[Array, ""]:
        """The number of observed cells in the whole data."""
        if isinstance(self.data, Sparse):
            return jnp.asarray(self.rows.count * 1.0 * self.columns.count, float)
        return self.rows.total(self.data.observed.sum().astype(float))

    @property
    def total_square(self) -> Float[Array, ""]:
        """The sum of the squares of the whole data."""
        cells = self.data.counts if isinstance(self.data, Sparse) else self.data
        return self.rows.total(self._weighed(cells.values**2).sum())

    def times_words(self, words: Float[Array, "columns rank"]) -> Float[Array, "rows rank"]:
        """Return `X @ words` for the rows in hand, with missing cells as zeros."""
        if isinstance(self.data, Sparse):
            return self._product(self.data.counts, words, self.data.shape[0])
        return matmul(self._weighed(self.data.values), words)

    def times_scores(self, scores: Float[Array, "rows rank"]) -> Float[Array, "columns rank"]:
        """Return `X.T @ scores` for the whole data."""
        if isinstance(self.data, Sparse):
            rows, columns, values = self.data.counts
            product = self._product(Entries(columns, rows, values), scores, self.data.shape[1])
            return self.rows.total(product)
        # Without the barrier XLA transposes the data, which costs more than the product.
        product = matmul(scores.T, self._weighed(self.data.values))
        return self.rows.total(lax.optimization_barrier(product).T)

    def of_rows(self, words: Float[Array, "columns rank"]) -> Regression:
        """Return the likelihood of each row's scores, given the loadings transposed."""
        return Regression(self.times_words(words), self._gram(words, turned=False))

    def of_columns(self, scores: Float[Array, "rows rank"]) -> Regression:
        """Return the likelihood of each column's loadings, from the rows of the whole data."""
        scores = self.rows.only(scores)
        gram = self.rows.total(self._gram(scores, turned=True))
        return Regression(self.times_scores(scores), gram)

    def squared_error(
        self, scores: Float[Array, "rows rank"], words: Float[Array, "columns rank"]
    ) -> Float[Array, ""]:
        """Return the sum of the squared errors in the whole data's observed cells."""
        if isinstance(self.data, Sparse):
            return self.error_from(self.of_columns(scores), words)
        squares = (self.data.values - matmul(scores, words.T)) ** 2
        return self.rows.total(self._weighed(self.data.observed * squares).sum())

    def error_from(self, columns: Regression, words: Float[Array, "columns rank"]) -> Array:
        """Return `squared_error` from the result of `of_columns`, without visiting the cells.

        It is a difference of large sums, and so is never put below their rounding.
        """
        bent = (
            matmul(words, columns.gram[0])
            if len(columns.gram) == 1
            else (columns.gram * words[:, None]).sum(axis=2)
        )
        total = self.total_square
        error = total + (words * (bent - 2 * columns.slope)).sum()
        return jnp.maximum(error, jnp.finfo(total.dtype).eps * total)

    def _gram(self, other: Float[Array, "cells rank"], turned: bool) -> Array:
        if (self.complete and self.weights is None) or isinstance(self.data, Sparse):
            return matmul(other.T, other)[None]
        seen, rank = self._weighed(self.data.observed.astype(other.dtype)), other.shape[1]
        pairs = (other[:, :, None] * other[:, None]).reshape(-1, rank**2)
        return matmul(seen.T if turned else seen, pairs).reshape(-1, rank, rank)

    def _product(self, entries: Entries, other: Float[Array, "m rank"], size: int) -> Array:
        """Return the product of a sparse matrix of `size` rows with `other`."""

        def in_numba() -> Array:
            shape = size, (padded := in_lanes(other)).shape[1]
            (sums,) = call(f"{__package__}.sparse_product", "add_to", [shape], *entries, padded)
            return sums[:, : other.shape[1]]

        # The compiled loop is float32, which would undo the monotone objective of float64.
        backend = self.backend if other.dtype == jnp.float32 else "jax"
        return on_backend(backend, numba=in_numba, jax=lambda: summed_by_row(entries, other, size))
