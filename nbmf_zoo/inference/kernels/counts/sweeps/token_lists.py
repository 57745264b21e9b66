"""The compiled CPU sweep of the collapsed sampler for high ranks, where few components hold a word.

A token's weight (Table IV) is its row's factor times `count + gamma`. The counts' part is summed
over a list of the components that hold the word, and the sum of gamma's part is kept up to date
(Yao, Mimno and McCallum, 2009). Only a draw that falls in gamma's part visits every component.
"""

import numpy as np

from nbmf_zoo.inference.cpu.callback import LANES
from nbmf_zoo.inference.cpu.simd import prefetch
from nbmf_zoo.inference.cpu.splitmix import inline, open_stream, sweep, uniform

_ONE = np.float32(1)
# Unsigned indices spare Numba its test for negative ones.
_Index = np.uint64


@inline
def _list(by_word: np.ndarray, held: np.ndarray, counts: np.ndarray, sizes: np.ndarray) -> None:
    """Fill in each word's list of the components that hold it, with their counts and number."""
    for j in range(len(by_word)):
        size = 0
        for k in range(by_word.shape[1]):
            held[j, _Index(size)], counts[j, _Index(size)] = k, by_word[j, k]
            size += by_word[j, k] > 0
        sizes[j], counts[j, size:] = size, 0


@inline
def _place(held: np.ndarray, size: int, component: np.int32) -> np.int32:
    """Return the place of a component in a word's list, or the list's size if it is not there."""
    place = np.int32(size)
    for at in range(size):
        place = min(place, np.int32(at) if held[at] == component else np.int32(size))
    return place


@inline
def _weighed(
    held: np.ndarray, counts: np.ndarray, size: int, factors: np.ndarray, weights: np.ndarray
) -> np.float32:
    """Fill in the weights of a word's list, and return their sum. Its counts end in zeros."""
    a = b = c = d = np.float32(0)
    for block in range((size + 3) // 4):
        at = _Index(4 * block)
        p, q, r, s = at, at + _Index(1), at + _Index(2), at + _Index(3)
        weights[p] = first = counts[p] * factors[held[p]]
        weights[q] = second = counts[q] * factors[held[q]]
        weights[r] = third = counts[r] * factors[held[r]]
        weights[s] = fourth = counts[s] * factors[held[s]]
        a, b, c, d = a + first, b + second, c + third, d + fourth
    return (a + b) + (c + d)


@inline
def _reached(weights: np.ndarray, size: int, target: np.float32) -> np.uint64:
    """Return the place at which the running sum of the weights passes `target`, or the last."""
    at = _Index(0)
    while at + _Index(4) < _Index(size):
        four = (weights[at] + weights[at + _Index(1)]) + (
            weights[at + _Index(2)] + weights[at + _Index(3)]
        )
        if four > target:
            break
        at, target = at + _Index(4), target - four
    while at + _Index(1) < _Index(size) and weights[at] <= target:
        at, target = at + _Index(1), target - weights[at]
    return at


@sweep
def sweeps(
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
    """Make the sweeps numbered from `seeds[2]` up to `seeds[3]`, as `token_strands.sweeps` does."""
    words, width = by_word.shape
    held, counts = (
        np.zeros((words, width + LANES), np.uint16),
        np.zeros((words, width + LANES), np.float32),
    )
    flat_held, flat_counts, stride = held.ravel(), counts.ravel(), _Index(width + LANES)
    sizes, totals = np.zeros(words, np.int64), np.empty(width)
    factors, weights = np.empty(width, np.float32), np.empty(width + LANES, np.float32)

    def shifted(i: np.uint64, k: np.uint64, change: np.float32) -> float:
        """Change a component's tokens in a row, and return the change in its factor."""
        by_row[i, k] += change
        totals[k] += change
        before, factors[k] = (
            factors[k],
            (by_row[i, k] + alpha[k]) * scale[k] / np.float32(totals[k]),
        )
        return np.float64(factors[k]) - before

    for number in range(seeds[2], seeds[3]):
        # The lists are made for each sweep, so that their order owes nothing to the earlier ones.
        _list(by_word, held, counts, sizes)
        totals[:] = gamma.astype(np.float64).sum()
        for word in range(words):
            for at in range(sizes[word]):
                totals[held[word, at]] += counts[word, at]
        stream, token, row, summed = open_stream(seeds, number), _Index(0), -1, 0.0
        for cell in range(len(values)):
            i, j = _Index(rows[cell]), _Index(columns[cell])
            if rows[cell] != row:
                row, summed = rows[cell], 0.0
                for k in range(width):
                    factors[k] = (by_row[i, k] + alpha[k]) * scale[k] / np.float32(totals[k])
                for k in range(width):
                    summed += factors[k]
            ahead = _Index(columns[min(cell + 2, len(values) - 1)])
            for at in range(0, min(sizes[ahead], 96), 16):
                prefetch(flat_held, ahead * stride + _Index(at))
                prefetch(flat_counts, ahead * stride + _Index(at))
            own, amounts, size = held[j], counts[j], sizes[j]
            for _ in range(int(values[cell])):
                old = _Index(assignments[token])
                summed += shifted(i, old, -_ONE)
                left = _Index(_place(own, size, np.int32(old)))
                amounts[left] -= _ONE
                total = _weighed(own, amounts, size, factors, weights)
                stream, u = uniform(stream)
                target = u * (total + gamma[j] * summed)
                if target < weights[left]:
                    new, place = old, left
                elif target < total:
                    target, weights[left] = target - weights[left], 0
                    place = _reached(weights, size, np.float32(target))
                    new = _Index(own[place])
                else:
                    new = _reached(factors, width, np.float32((target - total) / gamma[j]))
                    # Rounding may point at padding.
                    new = new if factors[new] > 0 else old
                    place = _Index(_place(own, size, np.int32(new)))
                    if place == size:
                        own[place], amounts[place], size = new, 0, size + 1
                amounts[place] += _ONE
                if amounts[left] == 0:
                    size -= 1
                    own[left], amounts[left] = own[size], amounts[size]
                    amounts[size] = 0
                summed += shifted(i, new, _ONE)
                assignments[token], token = new, token + _Index(1)
            sizes[j] = size
        by_word[:] = 0
        for word in range(words):
            for at in range(sizes[word]):
                by_word[word, held[word, at]] = counts[word, at]
