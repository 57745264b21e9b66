"""Sharing each cell among the components given both factors, in expectation or by a draw."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Int8, PRNGKeyArray

from nbmf_zoo.core.devices import at_once
from nbmf_zoo.core.precision import matmul
from nbmf_zoo.distributions import category_type, pick
from nbmf_zoo.encoded.dense import Dense
from nbmf_zoo.encoded.packed import Packed
from nbmf_zoo.inference.kernels.binary.aspects import MISSING, AspectKernel, Counts, cell_codes

# Up to this many cells times components, all their weights are built at once.
_SMALL_PROBLEM = 2**16


def smallest_weight(like: Float[Array, "..."]) -> float:
    """Return a floor for weights, so that a product of two and its reciprocal fit the dtype."""
    return float(jnp.finfo(like.dtype).tiny) ** 0.4


def expected_counts(
    cells: Int8[Array, "rows columns"],
    scores: Float[Array, "rows rank"],
    outcomes: Float[Array, "columns rank 2"],
) -> tuple[Counts, Float[Array, ""]]:
    """Share each cell among the components, and return the counts and a log normaliser.

    Cell (f, n) of value v is shared in proportion to `scores[f] * outcomes[n, :, v]`. The second
    result is the sum over the observed cells of the log of their total weight, which is the log
    likelihood if the weights are probabilities. Matrix products do the work, so nothing of size
    rows × columns × rank is built.
    """
    scores = jnp.maximum(scores, smallest_weight(scores))
    of_zero, of_one = jnp.unstack(jnp.maximum(outcomes, smallest_weight(scores)).T)
    # The masks are numbers, which XLA computes once and vectorises better than a `where`.
    zeros, ones, missing = ((cells == value).astype(scores.dtype) for value in (0, 1, MISSING))
    total = zeros * matmul(scores, of_zero) + ones * matmul(scores, of_one) + missing
    zeros, ones = zeros / total, ones / total
    counts = Counts(
        scores * (matmul(zeros, of_zero.T) + matmul(ones, of_one.T)),
        jnp.stack([of_zero * matmul(scores.T, zeros), of_one * matmul(scores.T, ones)]).T,
    )
    return counts, jnp.log(total).sum()


def expect(
    kernel: AspectKernel,
    scores: Float[Array, "rows rank"],
    outcomes: Float[Array, "columns rank 2"],
) -> tuple[Counts, Float[Array, ""]]:
    """Return `expected_counts` for a kernel's whole data, including rows that are not in hand."""
    if isinstance(kernel.data, Packed):
        counts, log_totals = _in_blocks(kernel, scores, outcomes)
    else:
        counts, log_totals = expected_counts(kernel.cells, scores, outcomes)
    return kernel.joined(counts), kernel.rows.total(log_totals)


def _in_blocks(
    kernel: AspectKernel,
    scores: Float[Array, "rows rank"],
    outcomes: Float[Array, "columns rank 2"],
) -> tuple[Counts, Float[Array, ""]]:
    """Return `expected_counts` of packed data, whose blocks for `DirBeta` are blocks of columns."""
    turn = -1 if kernel.transposed else 1
    blocked, shared = (scores, outcomes)[::turn]

    def visit(sums: Array, block: Dense, own: Array) -> tuple[Array, tuple[Array, Array]]:
        cells = cell_codes(block).T if kernel.transposed else cell_codes(block)
        counts, log_totals = expected_counts(cells, *(own, shared)[::turn])
        of_own, of_shared = counts[::turn]
        # The first row carries the block's sum, as one running sum would lose digits.
        return sums + of_shared, (of_own, jnp.zeros(len(own)).at[0].set(log_totals))

    of_shared, (of_blocked, log_totals) = kernel.data.scan(visit, jnp.zeros_like(shared), blocked)
    return Counts(*(of_blocked, of_shared)[::turn]), log_totals.sum()


def draw_assignments(
    key: PRNGKeyArray,
    cells: Int8[Array, "rows columns"],
    scores: Float[Array, "rows rank"],
    outcomes: Float[Array, "columns rank 2"],
) -> Int[Array, "rows columns"]:
    """Draw each cell's component z given the factors (Eqs 17 and 18)."""
    scores = jnp.maximum(scores, smallest_weight(scores))
    of_zero, of_one = jnp.unstack(jnp.maximum(outcomes, smallest_weight(scores)), axis=-1)

    def of_row(
        row: tuple[Float[Array, " columns"], Int8[Array, " columns"], Float[Array, " rank"]],
    ) -> Int[Array, " columns"]:
        uniforms, values, memberships = row
        return pick(uniforms, memberships * jnp.where(values[:, None] == 1, of_one, of_zero))

    rows = jax.random.uniform(key, cells.shape), cells, scores
    assignments = lax.map(of_row, rows, batch_size=rows_at_once(cells, scores.shape[1]))
    return assignments.astype(category_type(scores.shape[1]))


def rows_at_once(cells: Int8[Array, "rows columns"], rank: int) -> int | None:
    """Return a `batch_size` for `lax.map`: the rows that suit the device, or `None` for one."""
    if cells.size * rank <= _SMALL_PROBLEM:
        return len(cells)
    return min(len(cells), at_once(0, cells.shape[1] * rank)) or None


def count_along_rows(
    assignments: Int[Array, "rows columns"], counted: Bool[Array, "rows columns"], rank: int
) -> Float[Array, "rows rank"]:
    """Return how many of each row's `counted` cells are assigned to each component."""
    rows = jnp.arange(len(assignments))[:, None]
    return jnp.zeros((len(assignments), rank)).at[rows, assignments].add(counted)


def count(
    cells: Int8[Array, "rows columns"], assignments: Int[Array, "rows columns"], rank: int
) -> Counts:
    """Return the counts of these assignments, leaving out the missing cells."""
    columns = jnp.arange(cells.shape[1])
    outcomes = jnp.zeros((len(columns), rank, 2)).at[columns, assignments, cells].add(cells >= 0)
    return Counts(count_along_rows(assignments, cells != MISSING, rank), outcomes)
