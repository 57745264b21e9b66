"""The compiled CPU sweep of the collapsed sampler for large data, which draws tokens in batches.

In `token_sweep` each draw must wait for the one before it. But tokens of different rows and words
depend on each other only through the components' totals, which change slowly. So the rows are cut
into strands, and a batch takes the next token of each strand, unless its word is in the batch
already. That order follows from the data alone.

The tokens of a batch are proposed side by side, with a floor in place of each total. They are then
taken in turn, and each proposal is accepted with the chance floor / total. One that is refused is
drawn afresh from its conditional. Every token thus has exactly its conditional of Table IV.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from nbmf_zoo.inference.cpu.simd import prefetch
from nbmf_zoo.inference.cpu.splitmix import inline, open_stream, sweep, uniform
from nbmf_zoo.inference.cpu.token_weights import pick_by_counts

_STRANDS = 8
# The floors are renewed after this many batches, in which no total can fall below its floor.
_BATCHES = 4
# Each strand fetches its cells this far ahead, since the processor follows too few streams.
_AHEAD = np.uint64(32)
_ONE = np.float32(1)
# Unsigned indices spare Numba its test for negative ones.
_Index = np.uint64


def sweeps(assignments: np.ndarray, by_row: np.ndarray, *rest: np.ndarray) -> None:
    """Make the sweeps numbered from `seeds[2]` up to `seeds[3]`, changing the first three arrays.

    `rest` is the counts by word, the cells' rows, columns and values, `alpha`, `scale`, `gamma` and
    `seeds`. A row's weight for a component is `(count + alpha) * scale`. Both tables of counts, and
    `alpha` and `scale`, are padded with zeros to whole vectors.
    """
    _sweeper(by_row.shape[1])(assignments, by_row, *rest)


@inline
def _strands(rows: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cut the rows into runs of about equal work, and return each one's first token and cell.

    The tokens have a last entry, which is their number. Strands at the end may be empty.
    """
    count = 0
    for value in values:
        count += int(value)
    tokens, cells = np.full(_STRANDS + 1, count), np.zeros(_STRANDS, np.int64)
    strand, passed = 0, 0
    for cell in range(len(values)):
        is_due = strand < _STRANDS and strand * count <= passed * _STRANDS and passed < count
        if is_due and (cell == 0 or rows[cell] != rows[cell - 1]):
            tokens[strand], cells[strand] = passed, cell
            strand += 1
        passed += int(values[cell])
    return tokens, cells


@cache
def _sweeper(width: int) -> Callable[..., None]:
    """Return the loop for a rank that is padded to this width."""

    @sweep
    def _sweeps(
        assignments: np.ndarray,
        by_row: np.ndarray,
        by_word: np.ndarray,
        rows: np.ndarray,
        columns: np.ndarray,
        values: np.ndarray,
        alpha: np.ndarray,
        scale: np.ndarray,
        gamma: np.ndarray,
        seeds: np.ndarray,
    ) -> None:
        of_rows, of_words, stride = by_row.ravel(), by_word.ravel(), _Index(width)
        # Each total includes the prior's sum, which is the least that it can be.
        least = gamma.astype(np.float64).sum()
        totals, floors = np.full(width, least), np.empty(width)
        for word in range(len(by_word)):
            for k in range(width):
                totals[k] += by_word[word, k]
        bounding, exact = np.empty((2, width), np.float32), np.empty((2, width), np.float32)
        first_tokens, first_cells = _strands(rows, values)
        # For each strand: its next token and cell, and how many of that cell's tokens are done.
        token, cell, done = np.zeros((3, _STRANDS), np.int64)
        # For each token of a batch: its number, row and word, and its old and proposed component.
        numbers, batch_rows, words, old, new = np.zeros((5, _STRANDS), np.uint64)
        last_batch, batch = np.full(len(by_word), -1), 0

        def divide(line: np.ndarray, by: np.ndarray) -> None:
            """Fill in the row's part of the weights, as a line in its counts, for these totals."""
            for k in range(width):
                line[0, k] = scale[k] / np.float32(by[k])
                line[1, k] = line[0, k] * alpha[k]

        def gather(batch: int) -> int:
            """Take a batch's tokens off the counts of their rows and words, and return its size."""
            size = 0
            for s in range(_STRANDS):
                t, here = _Index(token[s]), _Index(cell[s])
                if token[s] == first_tokens[s + 1] or last_batch[_Index(columns[here])] == batch:
                    continue
                i, j, z, b = _Index(rows[here]), _Index(columns[here]), assignments[t], _Index(size)
                numbers[b], batch_rows[b], words[b], old[b], last_batch[j] = t, i, j, z, batch
                of_rows[i * stride + _Index(z)] -= _ONE
                of_words[j * stride + _Index(z)] -= _ONE
                prefetch(rows, here + _AHEAD)
                prefetch(columns, here + _AHEAD)
                prefetch(values, here + _AHEAD)
                prefetch(assignments, t + _AHEAD + _AHEAD)
                is_last = done[s] + 1 >= np.int64(values[here])
                done[s] = (done[s] + 1) * (not is_last)
                token[s], cell[s], size = token[s] + 1, cell[s] + is_last, size + 1
            return size

        def picked(line: np.ndarray, b: int, u: float) -> np.uint64:
            tables, j = (by_row, by_word, line), words[b]
            return _Index(pick_by_counts(width, tables, batch_rows[b], j, gamma[j], u))

        def is_impossible(b: int, k: np.uint64) -> bool:
            """Return whether the component has no weight, as one that is padding has none."""
            return of_rows[batch_rows[b] * stride + k] + alpha[k] <= 0

        for number in range(seeds[2], seeds[3]):
            stream, size, batches_left = open_stream(seeds, number), _STRANDS, 0
            for s in range(_STRANDS):
                token[s], cell[s] = first_tokens[s], first_cells[s]
            while size:
                if not batches_left:
                    for k in range(width):
                        floors[k] = max(totals[k] - _BATCHES * _STRANDS, least)
                    divide(bounding, floors)
                    batches_left = _BATCHES
                batch, batches_left = batch + 1, batches_left - 1
                size = gather(batch)
                for b in range(size):
                    stream, u = uniform(stream)
                    new[b] = picked(bounding, b, u)
                for b in range(size):
                    chosen = new[b]
                    totals[old[b]] -= 1
                    stream, u = uniform(stream)
                    if (u * totals[chosen] > floors[chosen]) | is_impossible(b, chosen):
                        divide(exact, totals)
                        stream, u = uniform(stream)
                        chosen = picked(exact, b, u)
                        chosen = old[b] if is_impossible(b, chosen) else chosen
                    assignments[numbers[b]] = chosen
                    totals[chosen] += 1
                    of_rows[batch_rows[b] * stride + chosen] += _ONE
                    of_words[words[b] * stride + chosen] += _ONE

    return _sweeps
