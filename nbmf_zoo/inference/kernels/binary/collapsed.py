"""The conditional of one cell's component with both factors integrated out.

The counts of zeros and of ones are two arrays here: XLA does not vectorise over a stacked pair.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int8

from nbmf_zoo.inference.kernels.binary.aspects import MISSING, Counts, Priors
from nbmf_zoo.inference.kernels.binary.diagonals import scan_diagonals


class CellCounts(NamedTuple):
    """For each cell of a diagonal, the paper's L of its row, and B and A of its column."""

    row: Float[Array, "cells rank"]
    zeros: Float[Array, "cells rank"]
    ones: Float[Array, "cells rank"]

    def moved(self, values: Int8[Array, " cells"], change: Array) -> "CellCounts":
        """The counts after each cell's share of the components moves by `change`."""
        masks = (values != MISSING, values == 0, values == 1)
        # Rounding may take an expected count a little below zero.
        return CellCounts(
            *(jnp.maximum(c + m[:, None] * change, 0) for c, m in zip(self, masks, strict=True))
        )

    def weights(self, values: Int8[Array, " cells"], priors: Priors) -> Float[Array, "cells rank"]:
        """Eqs 25 and 36, from counts that leave the cell out."""
        beta, alpha = priors.outcomes.T
        zeros, ones = self.zeros + beta, self.ones + alpha
        is_one = (values == 1).astype(ones.dtype)[:, None]
        return (self.row + priors.rows) * (is_one * ones + (1 - is_one) * zeros) / (zeros + ones)


def sweep_counts(
    update: Callable[[CellCounts, Any, Array], tuple[CellCounts, Any]], counts: Counts, carry: Any
) -> tuple[Counts, Any]:
    """Apply `update(cell_counts, carry, d)` to each diagonal `d` in turn."""

    def visit(row: Array, column: tuple[Array, Array], carry: Any, d: Array) -> tuple:
        cell_counts, carry = update(CellCounts(row, *column), carry, d)
        return cell_counts.row, cell_counts[1:], carry

    by_column = tuple(jnp.unstack(counts.outcomes, axis=-1))
    rows, by_column, carry = scan_diagonals(visit, counts.rows, by_column, carry)
    return Counts(rows, jnp.stack(by_column, axis=-1)), carry
