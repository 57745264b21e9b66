"""The compiled CPU sweep of the collapsed sampler (Table IV).

The row's part of each weight and the reciprocal of each component's total are kept up to date, so
a token costs one vectorised pass over the components. The weight of its present component is worked
out apart, without taking the token off the counts, so a token that stays, as most do, writes
nothing. For one that moves, the search goes block by block.
"""

import numpy as np

from nbmf_zoo.inference._streams import inline, open_stream, uniform, vector_sweep

_BLOCK = 8
ONE = np.float32(1)


@inline
def _row_weight(count: float, alpha: float, scale: float, first: float) -> float:
    return (count + alpha) * scale if count > 0 else first


@inline
def _search(weights: np.ndarray, rank: int, target: float, otherwise: np.uint32) -> np.uint32:
    """The component at which the running sum passes `target`. `weights` is padded with zeros."""
    for first in range(0, rank, _BLOCK):
        w = weights[first : first + _BLOCK]
        block = ((w[0] + w[1]) + (w[2] + w[3])) + ((w[4] + w[5]) + (w[6] + w[7]))
        if target < block:
            below, running = 0, np.float32(0)
            for k in range(_BLOCK - 1):
                running += w[k]
                below += running <= target
            # Rounding may point at a weight of zero.
            return np.uint32(first + below) if w[below] > 0 else otherwise
        target -= block
    return otherwise


@vector_sweep
def sweeps(
    assignments: np.ndarray,
    by_row: np.ndarray,
    by_word: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    alpha: np.ndarray,
    scale: np.ndarray,
    first: np.ndarray,
    gamma: np.ndarray,
    groups: np.ndarray,
    words_move: np.ndarray,
    seeds: np.ndarray,
) -> None:
    rank, step = len(alpha), np.float32(words_move[0])
    totals, prior_sums = np.zeros((groups.max() + 1, rank)), np.zeros(groups.max() + 1)
    for word in range(len(by_word)):
        prior_sums[groups[word]] += gamma[word]
        for k in range(rank):
            totals[groups[word], k] += by_word[word, k]
    prior_totals = prior_sums.astype(np.float32)
    inverse = (1 / (totals + prior_totals.reshape(-1, 1))).astype(np.float32)
    of_row, weights = np.empty(rank, np.float32), np.zeros(rank + _BLOCK, np.float32)
    for number in range(seeds[2], seeds[3]):
        stream, token, i, own = open_stream(seeds, number), 0, -1, 0
        for entry in range(len(values)):
            if rows[entry] != i:
                i = rows[entry]
                own = min(i, len(scale) - 1)
                for k in range(rank):
                    of_row[k] = _row_weight(by_row[i, k], alpha[k], scale[own, k], first[own, k])
                if not step:
                    # Independent rows share their random numbers, so none depends on the others.
                    stream = open_stream(seeds, number)
            j = np.uint32(columns[entry])
            g, smoothing = np.uint32(groups[j]), gamma[j]
            for _ in range(int(values[entry])):
                z = np.uint32(assignments[token])
                elsewhere = np.float32(0)
                for k in range(np.uint32(rank)):
                    weight = of_row[k] * inverse[g, k] * (by_word[j, k] + smoothing)
                    weights[k] = weight = weight if np.uint32(k) != z else np.float32(0)
                    elsewhere += weight
                left = _row_weight(by_row[i, z] - ONE, alpha[z], scale[own, z], first[own, z])
                remaining = np.float32(totals[g, z] - step) + prior_totals[g]
                # `max` keeps the compiler from adding a small gamma first, where it would be lost.
                here = left * (max(by_word[j, z] - step, np.float32(0)) + smoothing) / remaining
                stream, u = uniform(stream)
                target = np.float32(u) * (here + elsewhere) - here
                if target >= 0:
                    new = assignments[token] = _search(weights, rank, target, z)
                    for c, change in ((z, -ONE), (new, ONE)):
                        by_row[i, c] += change
                        of_row[c] = _row_weight(
                            by_row[i, c], alpha[c], scale[own, c], first[own, c]
                        )
                        by_word[j, c] += change * step
                        totals[g, c] += change * step
                        inverse[g, c] = ONE / (np.float32(totals[g, c]) + prior_totals[g])
                token += 1
