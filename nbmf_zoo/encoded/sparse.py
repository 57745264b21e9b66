"""Counts by their non-zero and their missing cells, so that no cost follows the zeros."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.special import gammaln

from nbmf_zoo.data import Cells, Matrix, Stream
from nbmf_zoo.encoded.dense import padded_rows
from nbmf_zoo.encoded.places import Points
from nbmf_zoo.encoded.rows import Rows

_SHORTEST = 64
_LENGTHS_PER_DOUBLING = 32


def padded_length(size: int, coarse: bool = False) -> int:
    """`size` rounded up by 6% at most, so that data of about one size shares compiled code.

    The blocks of a stream differ more, and are rounded up `coarse`ly, by half at most.
    """
    step = max(_SHORTEST, 2 ** int(size).bit_length() // (4 if coarse else _LENGTHS_PER_DOUBLING))
    return max(1, -(-int(size) // step)) * step


class Entries(NamedTuple):
    """Cells in row order, followed by padding whose values are zero."""

    rows: Int[Array, " entries"]
    columns: Int[Array, " entries"]
    values: Float[Array, " entries"]

    @property
    def at(self) -> Points:
        return Points(self.rows, self.columns)

    @classmethod
    def of(cls, cells: Cells, coarse: bool = False) -> "Entries":
        spare = (0, padded_length(len(cells.values), coarse) - len(cells.values))
        last_row = cells.rows[-1] if len(cells.rows) else 0
        rows = np.pad(cells.rows.astype(np.int32), spare, constant_values=last_row)
        values = cells.values.astype(jax.dtypes.canonicalize_dtype(float))
        return jax.device_put(
            cls._make([rows, np.pad(cells.columns.astype(np.int32), spare), np.pad(values, spare)])
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sparse:
    """A count matrix.

    Attributes:
        counts: The cells that are not zero.
        missing: The missing cells, with the value 1, or `None` if there are none.
        totals: For each row, the sum over each group of columns.
        seen: For each row, whether each group has an observed cell.
        log_factorials: The sum of `log(count!)` for each row and group.
    """

    counts: Entries
    missing: Entries | None
    totals: Float[Array, "rows groups"]
    seen: Array
    log_factorials: Float[Array, "rows groups"]
    shape: tuple[int, int] = field(metadata={"static": True})

    @classmethod
    def of(
        cls,
        X: Matrix,
        groups: np.ndarray,
        whole: Matrix | Stream | None = None,
        rows: Rows | None = None,
    ) -> "Sparse":
        """`X` may be some `rows` of a `whole`."""
        counts, missing, rows = X._nonzero(), X._missing(), rows or Rows(len(X))
        has_gaps = len(missing.values) or (
            whole is not None and whole.n_observed < math.prod(whole.shape)
        )
        missing = missing._replace(values=np.ones(len(missing.values)))
        sizes = np.bincount(groups)

        def by_group(cells: Cells, weights: np.ndarray) -> np.ndarray:
            places = cells.rows * len(sizes) + groups[cells.columns]
            sums = np.bincount(places, weights, len(X) * len(sizes)).reshape(len(X), -1)
            return sums.astype(jax.dtypes.canonicalize_dtype(float))

        tables = (
            by_group(counts, counts.values),
            by_group(missing, missing.values) < sizes,
            by_group(counts, gammaln(counts.values + 1.0)),
        )
        totals, seen, log_factorials = jax.device_put(padded_rows(tables, rows.height))
        gaps = Entries.of(missing, rows.streamed) if has_gaps else None
        shape = rows.height, X.shape[1]
        return cls(Entries.of(counts, rows.streamed), gaps, totals, seen, log_factorials, shape)

    def observed_sum(self, scores: Array, loadings: Array) -> Float[Array, ""]:
        """The sum of `scores @ loadings` over the observed cells."""
        whole = (scores.sum(axis=0) * loadings.sum(axis=1)).sum()
        if self.missing is None:
            return whole
        return whole - (self.missing.values * self.missing.at.product(scores, loadings)).sum()

    def log_products(self, scores: Array, loadings: Array) -> Float[Array, " entries"]:
        """`count * log(scores @ loadings)` for each entry."""
        products = self.counts.at.product(scores, loadings)
        return self.counts.values * jnp.log(jnp.maximum(products, jnp.finfo(products.dtype).tiny))
