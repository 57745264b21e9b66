"""Counts held as their non-zero and their missing cells, so that the zeros cost nothing."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.special import gammaln

from nbmf_zoo.data import Cells, Matrix, Stream
from nbmf_zoo.encoded.buckets import padded_length
from nbmf_zoo.encoded.dense import padded_rows
from nbmf_zoo.encoded.design import Design, Multipliers
from nbmf_zoo.encoded.places import Points
from nbmf_zoo.encoded.rows import Rows


class Entries(NamedTuple):
    """A list of cells in row order, followed by padding whose values are zero.

    Attributes:
        rows: The position of each cell's row. The padding repeats the last, to keep them sorted.
        columns: The position of each cell's column.
        values: The value of each cell.
    """

    rows: Int[Array, " entries"]
    columns: Int[Array, " entries"]
    values: Float[Array, " entries"]

    @property
    def at(self) -> Points:
        """The cells' positions, as a place at which to evaluate a model."""
        return Points(self.rows, self.columns)

    @classmethod
    def of(cls, cells: Cells, steps: int = 32, least: int = 0) -> "Entries":
        """Return the cells on the device, padded to their `padded_length` or to `least`."""
        size = len(cells.values)
        spare = 0, (least if least >= max(size, 1) else padded_length(size, steps)) - size
        last_row = cells.rows[-1] if len(cells.rows) else 0
        rows = np.pad(cells.rows.astype(np.int32), spare, constant_values=last_row)
        values = cells.values.astype(jax.dtypes.canonicalize_dtype(float))
        return jax.device_put(
            cls._make([rows, np.pad(cells.columns.astype(np.int32), spare), np.pad(values, spare)])
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sparse:
    """A count matrix, held as its non-zero cells, its missing cells and some totals.

    The columns fall into groups, of which there is one unless the model is a grouped multinomial.

    Attributes:
        counts: The cells that are not zero.
        missing: The missing cells, with the value 1, or `None` if the whole data has none.
        totals: For each row, the sum over each group of columns.
        seen: For each row, whether each group has an observed cell.
        log_factorials: The sum of `log(count!)` for each row and group.
        shape: The numbers of rows and of columns, with any padding.
        design: The counts' exposure and covariates, or `None` if they have neither.
    """

    counts: Entries
    missing: Entries | None
    totals: Float[Array, "rows groups"]
    seen: Array
    log_factorials: Float[Array, "rows groups"]
    shape: tuple[int, int] = field(metadata={"static": True})
    design: Design | None = None

    @classmethod
    def of(
        cls,
        X: Matrix,
        groups: np.ndarray,
        whole: Matrix | Stream,
        rows: Rows,
        width: int,
        token: float,
    ) -> "Sparse":
        """Encode a matrix of counts, or one part of a larger one.

        Args:
            X: The counts.
            groups: The number of each column's group.
            whole: The data of which `X` is all or a part. If that has a missing cell, every
                part gets a list of missing cells, so that all parts have the same structure.
            rows: The rows that `X` is, which give the height to pad to.
            width: The number of columns with any padding.
            token: The amount by which the values are divided.
        """
        counts, missing = X._nonzero(), X._missing()
        if token != 1:
            counts = counts._replace(values=counts.values.astype(float) / token)
        has_gaps = whole.n_observed < math.prod(whole.shape)
        missing = missing._replace(values=np.ones(len(missing.values)))
        sizes = np.bincount(groups)

        def by_group(cells: Cells, weights: np.ndarray) -> np.ndarray:
            places = cells.rows * len(sizes) + groups[cells.columns]
            sums = np.bincount(places, weights, len(X) * len(sizes)).reshape(len(X), -1)
            return sums.astype(jax.dtypes.canonicalize_dtype(float))

        tables = (
            by_group(counts, counts.values),
            by_group(missing, missing.values) < sizes,
            by_group(counts, gammaln(np.abs(counts.values) + 1.0)),
        )
        totals, seen, log_factorials = jax.device_put(padded_rows(tables, rows.height))
        gaps = Entries.of(missing, rows._steps) if has_gaps else None
        shape = rows.height, width
        # Under the coarsest padding the list has room for every cell, so its length is fixed.
        listed = Entries.of(counts, rows._steps, 0 if rows._steps else math.prod(shape))
        return cls(listed, gaps, totals, seen, log_factorials, shape, Design.of(X, counts, shape))

    @property
    def effort(self) -> Float[Array, "rows 1"] | float:
        """Each row's mean exposure."""
        return 1.0 if self.design is None or self.design.effort is None else self.design.effort

    def multipliers(self, sites: Mapping[str, Array]) -> Multipliers | None:
        """Return what multiplies the rates beside the `effort`, given any effects in `sites`."""
        return self.design.multipliers(sites.get("effects")) if self.design else None

    def missing_times(self, multipliers: Multipliers | None) -> Entries | None:
        """Return the missing cells, each with its multiplier as its value."""
        if self.missing is None or multipliers is None:
            return self.missing
        return self.missing._replace(values=self.missing.values * multipliers.at(self.missing.at))

    def observed_sum(
        self, scores: Array, loadings: Array, multipliers: Multipliers | None = None
    ) -> Float[Array, ""]:
        """Return the sum of the observed cells' rates, without visiting the zeros."""
        sizes = loadings.sum(axis=1) if multipliers is None else multipliers.of_rows(loadings.T)
        whole = (scores * sizes).sum()
        if (missing := self.missing_times(multipliers)) is None:
            return whole
        return whole - (missing.values * missing.at.product(scores, loadings)).sum()

    def log_products(self, scores: Array, loadings: Array) -> Float[Array, " entries"]:
        """Return `count * log(scores @ loadings)` for each entry of `counts`. Padding gives 0."""
        products = self.counts.at.product(scores, loadings)
        return self.counts.values * jnp.log(jnp.maximum(products, jnp.finfo(products.dtype).tiny))
