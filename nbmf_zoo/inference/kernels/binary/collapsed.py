"""The conditional of one cell's component with both factors integrated out.

The counts of zeros and of ones are two arrays here: XLA does not vectorise over a stacked pair.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int, Int8

from nbmf_zoo.inference.kernels.binary.aspects import MISSING, Counts, Priors
from nbmf_zoo.inference.kernels.binary.diagonals import Carry, scan_diagonals


class CellCounts(NamedTuple):
    """For each cell of a diagonal, the paper's L of its row, and B and A of its column."""

    row: Float[Array, "cells rank"]
    zeros: Float[Array, "cells rank"]
    ones: Float[Array, "cells rank"]

    def moved(
        self, values: Int8[Array, " cells"], change: Float[Array, "cells rank"]
    ) -> "CellCounts":
        """Return the counts after each observed cell's shares move by `change`."""
        masks = (values != MISSING, values == 0, values == 1)
        # Rounding may take an expected count a little below zero.
        return CellCounts(
            *(jnp.maximum(c + m[:, None] * change, 0) for c, m in zip(self, masks, strict=True))
        )

    def weights(self, values: Int8[Array, " cells"], priors: Priors) -> Float[Array, "cells rank"]:
        """Return each cell's unnormalised probabilities of the components (Eqs 25 and 36).

        For a one that is `(gamma + L) (alpha + A) / (alpha + beta + A + B)`, and a zero has
        `beta + B` in the numerator instead. The counts must leave the cell itself out.
        """
        beta, alpha = priors.outcomes.T
        zeros, ones = self.zeros + beta, self.ones + alpha
        is_one = (values == 1).astype(ones.dtype)[:, None]
        return (self.row + priors.rows) * (is_one * ones + (1 - is_one) * zeros) / (zeros + ones)


def sweep_counts(
    update: Callable[[CellCounts, Carry, Array], tuple[CellCounts, Carry]],
    counts: Counts,
    carry: Carry,
) -> tuple[Counts, Carry]:
    """Apply `update(cell_counts, carry, d)` to each diagonal `d` in turn.

    `update` returns its first two arguments changed. The result is the final counts and carry.
    """

    def visit(
        row: Float[Array, "cells rank"],
        column: tuple[Float[Array, "cells rank"], Float[Array, "cells rank"]],
        carry: Carry,
        d: Int[Array, ""],
    ) -> tuple:
        cell_counts, carry = update(CellCounts(row, *column), carry, d)
        return cell_counts.row, cell_counts[1:], carry

    by_column = tuple(jnp.unstack(counts.outcomes, axis=-1))
    rows, by_column, carry = scan_diagonals(visit, counts.rows, by_column, carry)
    return Counts(rows, jnp.stack(by_column, axis=-1)), carry
