"""Sharing each cell among the components: in expectation, or by a draw."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, Int8, PRNGKeyArray

from nbmf_zoo.core.precision import matmul
from nbmf_zoo.distributions import category_type, pick
from nbmf_zoo.inference.kernels.binary.aspects import MISSING, AspectKernel, Counts

_SMALL_PROBLEM = 2**16


def smallest_weight(like: Array) -> float:
    """A floor under which neither a product of two weights nor its reciprocal leaves the range."""
    return float(jnp.finfo(like.dtype).tiny) ** 0.4


def expected_counts(
    cells: Int8[Array, "rows columns"],
    scores: Float[Array, "rows rank"],
    outcomes: Float[Array, "columns rank 2"],
) -> tuple[Counts, Float[Array, ""]]:
    """The counts when cell (f, n) of value v is shared in proportion to score × outcome weight.

    Also returns the sum over the cells of the log of their total weight. Matrix products do the
    work, so nothing of size rows × columns × rank is built.
    """
    scores = jnp.maximum(scores, smallest_weight(scores))
    of_zero, of_one = jnp.unstack(jnp.maximum(outcomes, smallest_weight(scores)).T)
    # Masks as numbers, which XLA computes once and vectorises better than a choice.
    zeros, ones, missing = ((cells == value).astype(scores.dtype) for value in (0, 1, MISSING))
    total = zeros * matmul(scores, of_zero) + ones * matmul(scores, of_one) + missing
    zeros, ones = zeros / total, ones / total
    counts = Counts(
        scores * (matmul(zeros, of_zero.T) + matmul(ones, of_one.T)),
        jnp.stack([of_zero * matmul(scores.T, zeros), of_one * matmul(scores.T, ones)]).T,
    )
    return counts, jnp.log(total).sum()


def expect(kernel: AspectKernel, scores: Array, outcomes: Array) -> tuple[Counts, Float[Array, ""]]:
    """`expected_counts` over all of a kernel's rows, in hand or not."""
    counts, log_totals = expected_counts(kernel.cells, scores, outcomes)
    return kernel.joined(counts), kernel.rows.total(log_totals)


def draw_assignments(
    key: PRNGKeyArray,
    cells: Int8[Array, "rows columns"],
    scores: Float[Array, "rows rank"],
    outcomes: Float[Array, "columns rank 2"],
) -> Int[Array, "rows columns"]:
    """Each cell's component z, given the factors (Eqs 17 and 18)."""
    scores = jnp.maximum(scores, smallest_weight(scores))
    of_zero, of_one = jnp.unstack(jnp.maximum(outcomes, smallest_weight(scores)), axis=-1)

    def of_row(row: tuple[Array, Array, Array]) -> Array:
        uniforms, values, memberships = row
        return pick(uniforms, memberships * jnp.where(values[:, None] == 1, of_one, of_zero))

    rows = jax.random.uniform(key, cells.shape), cells, scores
    assignments = lax.map(of_row, rows, batch_size=rows_at_once(cells, scores.shape[1]))
    return assignments.astype(category_type(scores.shape[1]))


def rows_at_once(cells: Array, rank: int) -> int | None:
    """All the rows of a small problem, and otherwise one, for `lax.map`."""
    return len(cells) if cells.size * rank <= _SMALL_PROBLEM else None


def count_along_rows(
    assignments: Int[Array, "rows columns"], counted: Array, rank: int
) -> Float[Array, "rows rank"]:
    rows = jnp.arange(len(assignments))[:, None]
    return jnp.zeros((len(assignments), rank)).at[rows, assignments].add(counted)


def count(cells: Int8[Array, "rows columns"], assignments: Array, rank: int) -> Counts:
    columns = jnp.arange(cells.shape[1])
    outcomes = jnp.zeros((len(columns), rank, 2)).at[columns, assignments, cells].add(cells >= 0)
    return Counts(count_along_rows(assignments, cells != MISSING, rank), outcomes)
