"""The Numba loops behind `allocation`, which finds them by name.

Each fills in its first arguments, which arrive as zeros. The factors are float32, and their rank is
padded to a whole number of SIMD vectors.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import pairwise

import numpy as np

from nbmf_zoo.core.threads import are_cores_idle, cores
from nbmf_zoo.inference.cpu.callback import LANES
from nbmf_zoo.inference.cpu.simd import laid_out, load, reached, store
from nbmf_zoo.inference.cpu.splitmix import inline, open_stream, sweep, uniform
from nbmf_zoo.inference.cpu.token_weights import share_counts
from nbmf_zoo.inference.kernels.counts.allocation import GIVEN, POSITIVE, floor_of

_FEWEST_PER_THREAD = 100_000
_STRIDES = 128, 16, 1
_FLOOR = np.float32(floor_of(np.float32))
# A cell with more tokens than this, given or expected, is split by binomial draws.
_MOST_SINGLE_TOKENS = 64
_FEWEST_FOR_BINOMIAL = 1.0


def weigh(
    by_row: np.ndarray, by_word: np.ndarray, totals: np.ndarray, rows: np.ndarray, *rest: np.ndarray
) -> None:
    """Fill in the sums from which `allocation.expected_tally` makes its results.

    `totals` gets each entry's total weight. `by_row` and `by_word` get the sums of count / total
    times the other factor. A result that is not wanted is passed empty. `rest` is the entries'
    columns and values, the scores, the words and the gains. With gains, the sums by word are for
    the row's new scores: the old ones times their sums by row, times the gains.

    Each core takes a share of the rows, and keeps its own sums by word until all have finished.
    """
    on_some_rows = _weigher(by_row.shape[1])
    starts = _starts(rows, rest[1], len(rest[2]))
    read = starts, *rest
    if starts[-1] < 2 * _FEWEST_PER_THREAD:
        # Setting threads up would take longer than a small pass does.
        return on_some_rows(by_row, by_word, totals, *read, 0, len(starts) - 1)
    parts = min(cores(), starts[-1] // _FEWEST_PER_THREAD)
    cuts = [
        0,
        *np.searchsorted(starts, int(starts[-1]) * np.arange(1, parts) // parts),
        len(starts) - 1,
    ]
    sums = [by_word, *(np.zeros_like(by_word) for _ in range(parts - 1))]
    jobs = [
        (by_row, own, totals, *read, int(a), int(b))
        for own, (a, b) in zip(sums, pairwise(cuts), strict=True)
    ]
    # The shares are the same whether or not the cores are busy, so that the rounding is too.
    here = 1 if are_cores_idle() else parts
    with ThreadPoolExecutor(parts) as pool:
        others = [pool.submit(on_some_rows, *job) for job in jobs[here:]]
        for job in jobs[:here]:
            on_some_rows(*job)
    for other in others:
        other.result()
    for own in sums[1:]:
        by_word += own


@sweep
def _starts(rows: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """Return the index of each row's first entry, followed by the index where padding begins."""
    end = len(values)
    while end and values[end - 1] == 0:
        end -= 1
    starts, at = np.empty(count + 1, np.int64), 0
    for i in range(count + 1):
        for stride in _STRIDES:
            while at + stride <= end and rows[at + stride - 1] < i:
                at += stride
        starts[i] = at
    return starts


@cache
def _weigher(width: int) -> Callable[..., None]:
    """Return the loop of `weigh` over the rows from `first` up to `last`, for one padded rank."""

    @sweep
    def _weigh(
        by_row: np.ndarray,
        by_word: np.ndarray,
        totals: np.ndarray,
        starts: np.ndarray,
        columns: np.ndarray,
        values: np.ndarray,
        scores: np.ndarray,
        words: np.ndarray,
        gains: np.ndarray,
        first: int,
        last: int,
    ) -> None:
        row, turns = np.empty((2, width), np.float32), 1 + (len(gains) > 0)
        for i in range(first, last):
            for k in range(width):
                row[0, k], row[1, k] = scores[i, k], 0
            for turn in range(turns):
                cells = columns, values, totals[: 0 if turn else len(totals)]
                wanted = len(by_word) > 0 and turn == turns - 1
                share_counts(width, (row, words, by_word), cells, starts[i], starts[i + 1], wanted)
                for k in range(width * (len(by_row) > 0 and turn == 0)):
                    by_row[i, k] = row[1, k]
                for k in range(width * (turn < turns - 1)):
                    gain = gains[min(i, len(gains) - 1), k]
                    row[0, k] = max(row[0, k] * row[1, k] * gain, _FLOOR)

    return _weigh


def draw(by_row: np.ndarray, by_word: np.ndarray, *read: np.ndarray) -> None:
    """Fill in the tally that `allocation.draw_tally` returns.

    `read` is the entries' rows, columns and values, the two factors, the kind of count and the
    seed.
    """
    if len(large := _drawer(read[3].shape[1] // LANES)(by_row, by_word, *read)):
        # Making this generator and handing it to Numba take as long as a small sweep does.
        rng = np.random.Generator(np.random.SFC64(read[-1][2:]))
        rows, columns, values, scores, loadings, kind, _ = read
        _draw_large(by_row, by_word, rows, columns, values, scores, loadings, kind, large, rng)


@cache
def _drawer(vectors: int) -> Callable[..., np.ndarray]:
    """Return the loop that draws token by token, for a rank that fills this many SIMD vectors.

    The loop returns the numbers of the entries that it has left out, which have many tokens.
    """

    @sweep
    def _draw(
        by_row: np.ndarray,
        by_word: np.ndarray,
        rows: np.ndarray,
        columns: np.ndarray,
        values: np.ndarray,
        scores: np.ndarray,
        words: np.ndarray,
        kind: np.ndarray,
        seed: np.ndarray,
    ) -> np.ndarray:
        # A float32 sum above 2^24 would lose every single token added to it.
        of_rows, of_words = np.zeros(by_row.shape, np.int64), np.zeros(by_word.shape, np.int64)
        left, right = scores.reshape(-1, LANES), words.reshape(-1, LANES)
        edges, stream = np.empty((vectors, LANES), np.float32), open_stream(seed, 0)
        large, size, counted = np.empty(len(values), np.uint32), 0, kind.item()
        for entry in range(len(values)):
            if values[entry] == 0:
                continue
            i, j, total = np.uint32(rows[entry]), np.uint32(columns[entry]), np.float32(0)
            for v in range(vectors):
                weights = load(left, i * vectors + v) * load(right, j * vectors + v)
                own, total = laid_out(weights, total)
                store(edges, v, own)
            if not (values[entry] if counted == GIVEN else total) <= _MOST_SINGLE_TOKENS:
                large[size], size = entry, size + 1
                continue
            count = int(values[entry])
            if counted != GIVEN:
                stream, u = uniform(stream)
                count = _inverted_poisson(np.float64(total), counted == POSITIVE, u)
            for _ in range(count):
                stream, u = uniform(stream)
                target, chosen = np.float32(u) * total, 0
                for v in range(vectors):
                    lane = reached(load(edges, v), target)
                    chosen = chosen if lane < 0 else v * LANES + lane
                of_rows[i, np.uint32(chosen)] += 1
                of_words[j, np.uint32(chosen)] += 1
        _add(by_row, of_rows)
        _add(by_word, of_words)
        return large[:size]

    return _draw


@sweep
def _add(tally: np.ndarray, counts: np.ndarray) -> None:
    for line in range(len(tally)):
        for k in range(tally.shape[1]):
            tally[line, k] += counts[line, k]


@inline
def _inverted_poisson(mean: float, positive: bool, u: float) -> int:
    """Return the Poisson count that the uniform `u` selects, which is not zero if `positive`."""
    count, term = int(positive), mean if positive else 1.0
    left = u * (np.expm1(mean) if positive else np.exp(mean)) - term
    while left >= 0 and term > 0:
        count += 1
        term *= mean / count
        left -= term
    return count


@sweep
def _draw_large(
    by_row: np.ndarray,
    by_word: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    scores: np.ndarray,
    words: np.ndarray,
    kind: np.ndarray,
    entries: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Add the tokens of these `entries` to the tally. The chance of a zero is below 2e-28."""
    of_rows, of_words = np.zeros(by_row.shape, np.int64), np.zeros(by_word.shape, np.int64)
    for entry in entries:
        i, j, count = rows[entry], columns[entry], int(values[entry])
        if kind.item() != GIVEN:
            mean = 0.0
            for k in range(by_row.shape[1]):
                mean += np.float64(scores[i, k]) * words[j, k]
            count = rng.poisson(mean)
        _split(of_rows[i], of_words[j], scores[i], words[j], count, rng)
    _add(by_row, of_rows)
    _add(by_word, of_words)


@sweep
def _split(
    by_row: np.ndarray,
    by_word: np.ndarray,
    scores: np.ndarray,
    words: np.ndarray,
    count: int,
    rng: np.random.Generator,
) -> None:
    """Add a large count to one row's and one word's tally, by a binomial draw per component.

    The components that expect less than a token are pooled, as most of them get none. What the
    others leave is shared among them token by token.
    """
    weights = scores[: len(by_row)].astype(np.float64) * words[: len(by_row)]
    least = _FEWEST_FOR_BINOMIAL * weights.sum() / count
    running, pooled = np.empty_like(weights), 0.0
    for weight in weights:
        pooled += weight if weight < least else 0.0
    total = pooled
    for k in range(len(weights)):
        total += 0.0 if weights[k] < least else weights[k]
        running[k] = total
    for k in range(len(weights) - 1, -1, -1):
        if count > 0 and weights[k] >= least:
            taken = rng.binomial(count, min(weights[k] / running[k], 1.0))
            by_row[k] += taken
            by_word[k] += taken
            count -= taken
    for _ in range(count):
        left, chosen = rng.random() * pooled, 0
        for k in range(len(weights)):
            if 0 < weights[k] < least and left >= 0:
                left, chosen = left - weights[k], k
        by_row[chosen] += 1
        by_word[chosen] += 1
