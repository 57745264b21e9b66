"""Sharing the counts of some cells among the components, in expectation or by a draw.

`words` is the loadings transposed. No array of size cells × rank is ever held: the Numba loops in
`allocation_loops` go cell by cell, and the JAX code goes block by block.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int, PRNGKeyArray

from nbmf_zoo.core.devices import at_once
from nbmf_zoo.distributions import pick, sample_poisson
from nbmf_zoo.encoded.sparse import Entries
from nbmf_zoo.inference.cpu.callback import call, in_lanes, on_backend

# How `draw_tally` finds a cell's count: it is the cell's value, a Poisson draw (for a missing
# cell), or a Poisson draw that is not zero (for a one of the Bernoulli-Poisson model).
GIVEN, POISSON, POSITIVE = range(3)

_BLOCK = 4096
_SMALLEST_BLOCK = 128
_FEWEST_BLOCKS = 16
_MOST_SINGLE_TOKENS = 32
_LOOPS = f"{__package__}.allocation_loops"

# The running sums of `_expected_in_blocks`: by row, by word, and of count × log(total weight).
_Sums = tuple[Float[Array, "rows rank"], Float[Array, "columns rank"], Float[Array, ""]]


class Tally(NamedTuple):
    """The tokens of each component, by row (the paper's c) and by column (its summed V)."""

    rows: Float[Array, "rows rank"]
    words: Float[Array, "columns rank"]

    def plus(self, other: "Tally | None") -> "Tally":
        """Return the sum of two tallies, where `None` stands for no tokens."""
        return self if other is None else Tally(self.rows + other.rows, self.words + other.words)


class EntryBlocks(NamedTuple):
    """`Entries` cut into blocks of one size, or the single block that a scan over them sees."""

    rows: Int[Array, "*blocks size"]
    columns: Int[Array, "*blocks size"]
    values: Float[Array, "*blocks size"]


def floor_of(dtype: DTypeLike) -> float:
    """Return the smallest value that an entry of a factor may have in this precision.

    Above it, no product of two entries underflows, and no count divided by such a product
    overflows.
    """
    return float(jnp.finfo(dtype).tiny) ** 0.35


def floored(factor: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Return the factor with every entry raised to at least `floor_of` its precision."""
    return jnp.maximum(factor, floor_of(factor.dtype))


def expected_tally(
    backend: str,
    entries: Entries,
    scores: Float[Array, "rows rank"],
    words: Float[Array, "columns rank"],
    *,
    by_row: bool = True,
    by_word: bool = True,
    logs: bool = True,
    gains: Float[Array, "#rows rank"] | None = None,
) -> tuple[Tally, Float[Array, ""]]:
    """Share each count among the components in proportion to score × word weight.

    Args:
        backend: `"numba"`, `"jax"` or `"auto"`. Factors in float64 always take JAX.
        entries: The cells and their counts.
        scores: Each row's weight for each component.
        words: Each column's weight for each component.
        by_row: Whether the tally by row is wanted. What is not wanted may come back as zeros.
        by_word: Whether the tally by word is wanted.
        logs: Whether the second result is wanted.
        gains: If given, the tally by word is that under the next scores, which are the tally by row
            times these gains. That makes both halves of an alternating update in one pass.

    Returns:
        The expected tally, and the sum over the cells of count × log(total weight).
    """
    scores, words, rank = floored(scores), floored(words), scores.shape[1]

    def in_numba() -> tuple[Tally, Float[Array, ""]]:
        factors = scores, words, jnp.zeros((0, rank)) if gains is None else gains
        padded = list(map(in_lanes, factors))
        width = padded[0].shape[1]
        shapes = [
            (len(scores) * by_row, width),
            (len(words) * by_word, width),
            (len(entries.rows) * logs,),
        ]
        rows, columns, totals = call(_LOOPS, "weigh", shapes, *entries, *padded)
        tally = Tally(
            scores * (rows[:, :rank] if by_row else 0),
            words * (columns[:, :rank] if by_word else 0),
        )
        # The padding has totals of zero, which must be kept out of the logarithm.
        return tally, (
            entries.values * jnp.log(totals + (entries.values == 0))
        ).sum() if logs else jnp.zeros((), scores.dtype)

    def in_jax() -> tuple[Tally, Float[Array, ""]]:
        tally, total = _expected_in_blocks(entries, scores, words)
        if gains is not None:
            ahead = _expected_in_blocks(entries, floored(tally.rows * gains), words)[0]
            tally = tally._replace(words=ahead.words)
        return tally, total

    # The compiled loop is float32, which would undo the monotone objectives of float64.
    return on_backend(backend if scores.dtype == jnp.float32 else "jax", numba=in_numba, jax=in_jax)


def _expected_in_blocks(
    entries: Entries, scores: Float[Array, "rows rank"], words: Float[Array, "columns rank"]
) -> tuple[Tally, Float[Array, ""]]:
    """Return the results of `expected_tally` without gains, by a scan over blocks of cells."""

    def add_block(sums: _Sums, block: EntryBlocks) -> tuple[_Sums, None]:
        of_row, of_word = scores[block.rows], words[block.columns]
        total = (of_row * of_word).sum(axis=1)
        ratio = (block.values / total)[:, None]
        return (
            sums[0].at[block.rows].add(ratio * of_word),
            sums[1].at[block.columns].add(ratio * of_row),
            sums[2] + (block.values * jnp.log(total)).sum(),
        ), None

    empty = jnp.zeros_like(scores), jnp.zeros_like(words), jnp.zeros((), scores.dtype)
    rows, columns, total = lax.scan(add_block, empty, in_blocks(entries, scores.shape[1]))[0]
    return Tally(scores * rows, words * columns), total


def draw_tally(
    key: PRNGKeyArray,
    backend: str,
    entries: Entries,
    scores: Float[Array, "rows rank"],
    words: Float[Array, "columns rank"],
    count: int = GIVEN,
) -> Tally:
    """Split each count by a multinomial draw (step 1b of Figure 6), and return the tally.

    The weights are score × word weight, so a component whose score is zero gets no token. `count`
    is `GIVEN`, `POISSON` or `POSITIVE`. With the last two, a cell's count is drawn first, at the
    rate that its weights add up to.
    """
    scores, words = jnp.where(scores > 0, floored(scores), 0), floored(words)

    def in_numba() -> Tally:
        seed = jax.random.bits(key, (4,), jnp.uint32)
        padded = in_lanes(scores), in_lanes(words)
        shapes = [scores.shape, words.shape]
        return Tally(*call(_LOOPS, "draw", shapes, *entries, *padded, jnp.int32(count), seed))

    def add_block(tally: Tally, keyed: tuple[PRNGKeyArray, EntryBlocks]) -> tuple[Tally, None]:
        keys, block = jax.random.split(keyed[0], 3), keyed[1]
        weights, counts = scores[block.rows] * words[block.columns], block.values
        if count != GIVEN:
            counts *= sample_poisson(keys[0], weights.sum(axis=1), positive=count == POSITIVE)
        few = counts <= _MOST_SINGLE_TOKENS
        split = _token_by_token(keys[1], few * counts, weights)
        split += _component_by_component(keys[2], ~few * counts, weights)
        return Tally(
            tally.rows.at[block.rows].add(split), tally.words.at[block.columns].add(split)
        ), None

    def in_jax() -> Tally:
        # A block takes as many rounds as its largest count, so like counts go together.
        order = jnp.argsort(entries.values)
        size = min(max(_SMALLEST_BLOCK, len(order) // _FEWEST_BLOCKS), _BLOCK)
        blocks = in_blocks(Entries._make(part[order] for part in entries), scores.shape[1], size)
        empty = Tally(jnp.zeros_like(scores), jnp.zeros_like(words))
        return lax.scan(add_block, empty, (jax.random.split(key, len(blocks.rows)), blocks))[0]

    return on_backend(backend, numba=in_numba, jax=in_jax)


def topped_up(
    key: PRNGKeyArray, words: Float[Array, "columns rank"], exposure: Float[Array, "columns rank"]
) -> Float[Array, "columns rank"]:
    """Draw the further tokens that each column would have had at the largest exposure.

    With them the loadings are Dirichlet, as they are when all columns have the same exposure.
    """
    return sample_poisson(key, words * (exposure.max(axis=0) - exposure))


def in_blocks(entries: Entries, rank: int, on_cpu: int = _BLOCK) -> EntryBlocks:
    """Return the entries in equal blocks that suit the device, the last one padded with zeros."""
    size = min(len(entries.values), at_once(on_cpu, rank))
    return EntryBlocks._make(
        jnp.pad(part, (0, -len(part) % size)).reshape(-1, size) for part in entries
    )


def _token_by_token(
    key: PRNGKeyArray, counts: Float[Array, " cells"], weights: Float[Array, "cells rank"]
) -> Float[Array, "cells rank"]:
    """Split small counts, by one categorical draw for each token."""

    def add_token(
        i: Int[Array, ""], split: Float[Array, "cells rank"]
    ) -> Float[Array, "cells rank"]:
        picks = pick(jax.random.uniform(jax.random.fold_in(key, i), counts.shape), weights)
        return split + (i < counts)[:, None] * jax.nn.one_hot(picks, weights.shape[1])

    return lax.fori_loop(0, counts.max().astype(int), add_token, jnp.zeros_like(weights))


def _component_by_component(
    key: PRNGKeyArray, counts: Float[Array, " cells"], weights: Float[Array, "cells rank"]
) -> Float[Array, "cells rank"]:
    """Split large counts: each component in turn takes a binomial share of what is left."""

    def take(k: Int[Array, ""], split: Float[Array, "cells rank"]) -> Float[Array, "cells rank"]:
        left, later = counts - split.sum(axis=1), (weights * (jnp.arange(rank) >= k)).sum(axis=1)
        chance = jnp.where(later > 0, jnp.minimum(weights[:, k] / later, 1), 0)
        return split.at[:, k].set(
            jax.random.binomial(jax.random.fold_in(key, k), left, chance, dtype=left.dtype)
        )

    rank = weights.shape[1]
    # With nothing to split the loop has no rounds. Unlike a branch, this saves work under vmap too.
    return lax.fori_loop(0, rank * counts.any(), take, jnp.zeros_like(weights))
