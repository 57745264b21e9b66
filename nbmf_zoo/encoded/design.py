"""What multiplies the rates of counts: their exposure, and the effects of covariates.

Rows with the same terms have the same multipliers, and are said to share a *pattern*. Sums over the
cells are taken pattern by pattern, so a few batches cost next to nothing. With a continuous
covariate or an exposure by cell, each row has a pattern of its own.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from nbmf_zoo.core.precision import matmul
from nbmf_zoo.data import Cells, Matrix
from nbmf_zoo.encoded.dense import padded_facts, padded_to
from nbmf_zoo.encoded.places import Points


class Multipliers(NamedTuple):
    """The factor on each cell's rate, apart from its row's effort.

    Attributes:
        table: The factors of each pattern.
        pattern: The number of each row's pattern.
        log_term: The sum over the cells in hand of count × log(factor).
    """

    table: Float[Array, "patterns columns"]
    pattern: Int[Array, " rows"]
    log_term: Float[Array, ""]

    def at(self, cells: Points) -> Float[Array, " cells"]:
        """Return the factors of some cells."""
        return self.table[self.pattern[cells.rows], cells.columns]

    def pooled(self, values: Float[Array, "rows n"]) -> Float[Array, "patterns n"]:
        """Return the sums of `values` over the rows of each pattern."""
        return jax.ops.segment_sum(values, self.pattern, len(self.table))

    def of_rows(self, words: Float[Array, "columns rank"]) -> Float[Array, "rows rank"]:
        """Return, for each row, the sum over its cells of factor × loading."""
        return matmul(self.table, words)[self.pattern]

    def of_columns(self, scores: Float[Array, "rows rank"]) -> Float[Array, "columns rank"]:
        """Return, for each column, the sum over its cells of factor × score."""
        # Without the barrier XLA transposes the table, which costs more than the product.
        return jax.lax.optimization_barrier(matmul(self.pooled(scores).T, self.table)).T


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Design:
    """The exposure and the covariates of some counts. What the data lacks is `None`.

    Attributes:
        effort: Each row's mean exposure.
        relative: For an exposure by cell, each cell's over its row's effort.
        terms: The covariates' terms in each pattern. The patterns of padding have no rows.
        pattern: The number of each row's pattern, if there are covariates or an exposure by cell.
        counts: The sum of the counts of each pattern in each column, likewise.
    """

    effort: Float[Array, "rows 1"] | None = None
    relative: Float[Array, "rows columns"] | None = None
    terms: Float[Array, "patterns terms"] | None = None
    pattern: Int[Array, " rows"] | None = None
    counts: Float[Array, "patterns columns"] | None = None

    @staticmethod
    def patterns_of(X: Matrix) -> int:
        """Return the number of patterns, or 0 if no cell's multiplier differs from its row's."""
        if np.ndim(X.exposure) > 1:
            return len(X)
        return 0 if X.covariates is None else len(np.unique(X.covariates, axis=0))

    @classmethod
    def of(cls, X: Matrix, counts: Cells, shape: tuple[int, int]) -> "Design | None":
        """Encode the design of `X`, whose non-zero cells are `counts`, with padding to `shape`."""
        exposure, found = padded_facts(X, shape).get("exposure"), {}
        if exposure is not None:
            found["effort"] = exposure[:, : X.shape[1]].mean(axis=1, keepdims=True)
        terms, pattern, height = X.covariates, np.arange(len(X)), shape[0]
        if by_cell := np.ndim(X.exposure) > 1:
            found["relative"] = np.where(
                np.arange(shape[1]) < X.shape[1], exposure / found["effort"], 1
            )
        elif terms is not None:
            terms, pattern = np.unique(terms, axis=0, return_inverse=True)
            height = min(1 << (len(terms) - 1).bit_length(), height)
        if terms is not None:
            found["terms"] = padded_to(terms, (height, terms.shape[1]))
        if by_cell or terms is not None:
            pattern = padded_to(pattern.ravel(), shape[:1])
            places = pattern[counts.rows] * shape[1] + counts.columns
            sums = np.bincount(places, counts.values, height * shape[1]).astype(float)
            found |= {"pattern": pattern.astype(np.int32), "counts": sums.reshape(height, -1)}
        return jax.device_put(cls(**found)) if found else None

    def multipliers(self, effects: Float[Array, "terms columns"] | None) -> Multipliers | None:
        """Return the multipliers under these effects, or `None` if the rows' effort is all."""
        if self.pattern is None or self.counts is None:
            return None
        table, term = jnp.ones(()), jnp.zeros(())
        if self.relative is not None:
            table, term = self.relative, (self.counts * jnp.log(self.relative)).sum()
        if self.terms is not None and effects is not None:
            table *= jnp.exp(matmul(self.terms, effects))
            term += (matmul(self.terms.T, self.counts) * effects).sum()
        return Multipliers(jnp.broadcast_to(table, self.counts.shape), self.pattern, term)

    def constants(self) -> dict[str, Array]:
        """Return the `exposure` and the `covariates` by row, as `observation` reads them."""
        found = {}
        if self.effort is not None:
            found["exposure"] = (
                self.effort if self.relative is None else self.effort * self.relative
            )
        if self.terms is not None:
            found["covariates"] = self.terms[self.pattern]
        return found
