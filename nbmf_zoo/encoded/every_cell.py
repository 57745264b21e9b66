"""A pass over all the observed cells of sparse counts, for a likelihood in which zeros differ.

The rows are taken a block at a time. So the memory follows the cells that are not zero, and each
zero costs no more than its part of a few matrix products.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from nbmf_zoo.core.devices import at_once
from nbmf_zoo.core.precision import matmul
from nbmf_zoo.encoded.design import Multipliers
from nbmf_zoo.encoded.sparse import Entries, Sparse

_CELLS_AT_ONCE = 2**16
# About this many arrays of the size of a block are held at a time.
_ARRAYS = 4
_FEWEST_ROWS, _ENTRIES_AT_ONCE = 16, 2048

# The scores, and the loadings transposed.
Pair = tuple[Float[Array, "rows _"], Float[Array, "columns _"]]
# From a block's number, its counts, and its product of each pair, to two numbers for each cell.
OfBlock = Callable[..., tuple[Array | float, Array | float]]


def over_cells(
    data: Sparse, of_block: OfBlock, *pairs: Pair
) -> tuple[Float[Array, "rows rank"], Float[Array, "columns rank"], Float[Array, ""]]:
    """Return three sums over the observed cells of the weights and terms that `of_block` gives.

    They are the weights times the first pair's loadings, by row; the weights times its scores, by
    column; and the terms. What a caller leaves unused is not computed. A row or column of padding
    must have factors next to zero, and a cell with no rate and no count must have no term.
    """
    (length, width), words = data.shape, pairs[0][1]
    count = -(-length // max(_FEWEST_ROWS, at_once(_CELLS_AT_ONCE, _ARRAYS) // width))
    height = -(-length // count)

    def add(sums: tuple[Array, Array], block: tuple[Array, list[Array]]) -> tuple[tuple, Array]:
        number, scores = block
        rates = [matmul(own, pair[1].T) for own, pair in zip(scores, pairs, strict=True)]
        place = number * height, (height, width)
        seen = jnp.ones(place[1]) if data.missing is None else 1 - _dense(data.missing, *place)
        weights, terms = of_block(number, _dense(data.counts, *place), *rates)
        by_column = sums[0] + matmul((seen * weights).T, scores[0])
        return (by_column, sums[1] + (seen * terms).sum()), matmul(seen * weights, words)

    spare = [(0, count * height - length), (0, 0)]
    blocks = [jnp.pad(pair[0], spare).reshape(count, height, -1) for pair in pairs]
    empty = jnp.zeros_like(words), jnp.zeros((), words.dtype)
    (by_column, total), by_row = lax.scan(add, empty, (jnp.arange(count), blocks))
    return by_row.reshape(count * height, -1)[:length], by_column, total


def multiplied(of_block: OfBlock, multipliers: Multipliers | None) -> OfBlock:
    """Return `of_block` for cells with these multipliers, which go onto its rates and weights."""
    if multipliers is None:
        return of_block

    def scaled(number: Int[Array, ""], counts: Array, *rates: Array) -> tuple[Array, Array | float]:
        factors = multipliers.table[in_block(multipliers.pattern, number, len(counts))]
        weights, terms = of_block(number, counts, *(factors * own for own in rates))
        return factors * weights, terms

    return scaled


def in_block(by_row: Array, number: Int[Array, ""], height: int) -> Array:
    """Return the values of the rows in a block. The last row stands in for any padding."""
    return by_row.at[number * height + jnp.arange(height)].get(mode="clip")


def _dense(entries: Entries, top: Int[Array, ""], shape: tuple[int, int]) -> Float[Array, "_ _"]:
    """Return the block of this shape that begins at the row `top`, with zeros between entries."""
    size = min(len(entries.rows), at_once(_ENTRIES_AT_ONCE, 32 * _ARRAYS))
    first, end = jnp.searchsorted(entries.rows, top + jnp.array([0, shape[0]]))

    def add(number: Int[Array, ""], block: Float[Array, "_ _"]) -> Float[Array, "_ _"]:
        begin = first + number * size
        start = jnp.minimum(begin, len(entries.rows) - size)
        rows, columns, values = (lax.dynamic_slice_in_dim(part, start, size) for part in entries)
        rows = jnp.where(start + jnp.arange(size) < begin, shape[0], rows - top)
        return block.at[rows, columns].add(values, mode="drop")

    return lax.fori_loop(0, -((first - end) // size), add, jnp.zeros(shape, entries.values.dtype))
