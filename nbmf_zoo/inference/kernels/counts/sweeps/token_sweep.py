"""The compiled CPU sweep of the collapsed sampler (Table IV), which draws a token at a time.

The row's part of each weight and the reciprocal of each component's total are kept up to date, so
a token costs one vectorised pass over the components. The weight of its present component is worked
out apart, without taking the token off the counts, so a token that stays, as most do, writes
nothing. For one that moves, the search goes lane by lane. `by_word` is padded to whole lanes.
"""

import numpy as np

from nbmf_zoo.inference.cpu.callback import LANES
from nbmf_zoo.inference.cpu.splitmix import inline, open_stream, sweep, uniform
from nbmf_zoo.inference.cpu.token_weights import smoothed_products

ONE = np.float32(1)


@inline
def _row_weight(count: float, alpha: float, scale: float, first: float) -> float:
    """Return the row's part of a component's weight, as `RowPrior.token_weights` defines it."""
    return (count + alpha) * scale if count > 0 else first


@inline
def _search(weights: np.ndarray, target: float, otherwise: np.uint32) -> np.uint32:
    """Return the component at which the running sum of the weights passes `target`.

    `weights[0]` has the components' weights, and `weights[1]` their sums by SIMD lane. The search
    finds the lane and then the component in it. It counts comparisons, since a branch would be
    mispredicted.
    """
    lane, running, passed = 0, np.float32(0), np.float32(0)
    for k in range(LANES - 1):
        running += weights[1, k]
        lane += running <= target
        passed = running if running <= target else passed
    chosen = lane
    for k in range(weights.shape[1] // LANES - 1):
        passed += weights[0, np.uint32(lane + LANES * k)]
        chosen += LANES * (passed <= target)
    # Rounding may point at a weight of zero.
    return np.uint32(chosen) if weights[0, np.uint32(chosen)] > 0 else otherwise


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
    first: np.ndarray,
    gamma: np.ndarray,
    groups: np.ndarray,
    words_move: np.ndarray,
    seeds: np.ndarray,
) -> None:
    """Make the sweeps numbered from `seeds[2]` up to `seeds[3]`, changing the first three arrays.

    `rows`, `columns` and `values` are the cells, and the next five arguments are the fields of
    `collapsed_gibbs.Weights`. `words_move[0]` is what a token adds to its word's count. If it is
    zero, every row also gets the same random numbers.
    """
    rank, step = len(alpha), np.float32(words_move[0])
    totals, prior_sums = np.zeros((groups.max() + 1, rank)), np.zeros(groups.max() + 1)
    for word in range(len(by_word)):
        prior_sums[groups[word]] += gamma[word]
        for k in range(rank):
            totals[groups[word], k] += by_word[word, k]
    tokens = 0
    for count in values:
        tokens += int(count)
    prior_totals = prior_sums.astype(np.float32)
    inverse = (1 / (totals + prior_totals.reshape(-1, 1))).astype(np.float32)
    of_row, weights = np.empty(rank, np.float32), np.zeros((2, by_word.shape[1]), np.float32)
    factor = np.zeros((1, by_word.shape[1]), np.float32)
    for number in range(seeds[2], seeds[3]):
        stream, i, own, g = open_stream(seeds, number), np.uint32(len(by_row)), 0, np.uint32(0)
        entry, used = np.uint32(0), np.float32(0)
        for token in range(tokens):
            j, z = np.uint32(columns[entry]), np.uint32(assignments[token])
            if rows[entry] != i or groups[j] != g:
                if rows[entry] != i:
                    i = np.uint32(rows[entry])
                    own = min(int(i), len(scale) - 1)
                    for k in range(rank):
                        of_row[k] = _row_weight(
                            by_row[i, k], alpha[k], scale[own, k], first[own, k]
                        )
                    if not step:
                        # New rows all use the same numbers, so none depends on the others.
                        stream = open_stream(seeds, number)
                g = np.uint32(groups[j])
                for k in range(rank):
                    factor[0, k] = of_row[k] * inverse[g, k]
            # This stands for a loop over the cell's tokens, whose end would be mispredicted.
            used += ONE
            finished = used >= values[entry]
            entry, used = np.uint32(entry + finished), np.float32(0) if finished else used

            elsewhere = smoothed_products(weights, factor, 0, by_word, j, gamma[j], z)
            left = _row_weight(by_row[i, z] - ONE, alpha[z], scale[own, z], first[own, z])
            remaining = np.float32(totals[g, z] - step) + prior_totals[g]
            here = left * ((by_word[j, z] - step) + gamma[j]) / remaining
            stream, u = uniform(stream)
            target = np.float32(u) * (here + elsewhere) - here
            if target >= 0:
                new = assignments[token] = _search(weights, target, z)
                for c, change in ((z, -ONE), (new, ONE)):
                    by_row[i, c] += change
                    of_row[c] = _row_weight(by_row[i, c], alpha[c], scale[own, c], first[own, c])
                    by_word[j, c] += change * step
                    totals[g, c] += change * step
                    inverse[g, c] = ONE / (np.float32(totals[g, c]) + prior_totals[g])
                    factor[0, c] = of_row[c] * inverse[g, c]
