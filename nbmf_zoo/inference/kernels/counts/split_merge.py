"""The collapsed count sampler's splits and merges, as `cpu.splitting` describes them.

A component's concentration is its alpha, and its further values are its beta and its rho. A beta of
0 stands for Dirichlet scores, whose prior has no terms but those in alpha.
"""

import math

import numpy as np

from nbmf_zoo.inference.cpu.splitmix import sweep
from nbmf_zoo.inference.cpu.splitting import (
    chosen_pair,
    drawn_share,
    grid_prior,
    keep_values,
    log_on_grid,
    proposed_values,
    rising,
)
from nbmf_zoo.inference.cpu.variates import below, chance, new_stream, part


@sweep
def splits_and_merges(
    assignments: np.ndarray,
    by_row: np.ndarray,
    by_word: np.ndarray,
    alpha: np.ndarray,
    further: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    gamma: np.ndarray,
    groups: np.ndarray,
    hyperpriors: np.ndarray,
    attempts: np.ndarray,
    height: np.ndarray,
    seeds: np.ndarray,
) -> None:
    """Propose `attempts[0]` splits or merges on average, changing the first five arrays in place.

    `rows`, `columns` and `values` are the cells, in the order of their rows. `gamma` and `groups`
    have each column's concentration and group, and `hyperpriors` is that of `proposed_values`.
    Any rows after the first `height[0]` are padding.
    """
    stream, by_row = new_stream(seeds), by_row[: height[0]]
    for _ in range(int(attempts[0] + 1 - chance(stream))):
        a, b, splits, odds = chosen_pair(stream, by_row)
        if a == b:
            continue
        apart, merged, change = proposed_values(
            stream, splits, by_row, a, b, alpha, further, hyperpriors
        )
        tokens, words, ends = _held_by(assignments, by_row, rows, columns, values, a, b)
        in_b = np.empty(len(tokens), np.bool_)
        for t, token in enumerate(tokens):
            in_b[t] = assignments[token] == b
        odds += change - _allocate(stream, splits, in_b, words, ends, gamma, groups, apart)
        odds += _log_density(in_b, words, ends, gamma, groups, apart)
        odds -= _log_density(np.zeros(len(tokens), np.bool_), words, ends, gamma, groups, merged)
        if not math.log(chance(stream)) < (odds if splits else -odds):
            continue
        keep_values(apart if splits else merged, a, b, alpha, further)
        for i in range(len(by_row)):
            for t in range(ends[i], ends[i + 1]):
                old, new = assignments[tokens[t]], b if splits and in_b[t] else a
                by_row[i, old] -= 1
                by_word[words[t], old] -= 1
                assignments[tokens[t]] = new
                by_row[i, new] += 1
                by_word[words[t], new] += 1


@part
def _held_by(
    assignments: np.ndarray,
    by_row: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    a: int,
    b: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the pair's tokens and their words. Row i has those from `ends[i]` to `ends[i + 1]`."""
    ends = np.zeros(len(by_row) + 1, np.int64)
    for i in range(len(by_row)):
        ends[i + 1] = ends[i] + int(by_row[i, a]) + int(by_row[i, b])
    tokens, words = np.empty(ends[-1], np.int64), np.empty(ends[-1], np.int64)
    token, found = 0, 0
    for entry in range(len(rows)):
        for _ in range(int(values[entry])):
            if assignments[token] == a or assignments[token] == b:
                tokens[found], words[found] = token, columns[entry]
                found += 1
            token += 1
    return tokens, words, ends


@part
def _empty_urns(gamma: np.ndarray, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return, for two components without tokens, the pseudo-counts of each word and each group."""
    urns, totals = np.empty((2, len(gamma))), np.zeros((2, groups.max() + 1))
    for side in range(2):
        for word in range(len(gamma)):
            urns[side, word] = gamma[word]
            totals[side, groups[word]] += gamma[word]
    return urns, totals


@part
def _allocate(
    stream: np.ndarray,
    splits: bool,
    in_b: np.ndarray,
    words: np.ndarray,
    ends: np.ndarray,
    gamma: np.ndarray,
    groups: np.ndarray,
    hyper: np.ndarray,
) -> float:
    """Return the log probability of proposing the division `in_b`, which a split draws in place.

    The result is infinite if a side is left empty, so that no such split is accepted.
    """
    height, (urns, totals) = len(ends) - 1, _empty_urns(gamma, groups)
    fits, order = np.empty((2, len(words))), np.arange(height)
    proposal, in_a = 0.0, 0
    for turn in range(height):
        other = turn + below(stream, height - turn)
        i, order[other] = order[other], order[turn]
        first, size = ends[i], ends[i + 1] - ends[i]
        if not size:
            continue
        for t in range(size):
            for side in range(2):
                word = words[first + t]
                fits[side, t] = urns[side, word] / totals[side, groups[word]]
        masses = grid_prior(hyper[0, 2], hyper[1, 2], size)
        share, predictive = drawn_share(stream, masses, fits, size)
        taken = 0
        for t in range(size):
            if splits:
                for_a = share * fits[0, t]
                in_b[first + t] = chance(stream) * (for_a + (1 - share) * fits[1, t]) > for_a
            side, word = int(in_b[first + t]), words[first + t]
            proposal += math.log(fits[side, t])
            urns[side, word] += 1
            totals[side, groups[word]] += 1
            taken += 1 - side
        proposal += log_on_grid(masses, taken, size) - predictive
        in_a += taken
    return proposal if 0 < in_a < len(words) else np.inf


@part
def _log_density(
    in_b: np.ndarray,
    words: np.ndarray,
    ends: np.ndarray,
    gamma: np.ndarray,
    groups: np.ndarray,
    hyper: np.ndarray,
) -> float:
    """Return the pair's terms of the collapsed log density (Eqs 7, 8 and 11) under a division."""
    (urns, totals), total = _empty_urns(gamma, groups), 0.0
    for i in range(len(ends) - 1):
        second = 0
        for t in range(ends[i], ends[i + 1]):
            side, word = int(in_b[t]), words[t]
            total += math.log(urns[side, word] / totals[side, groups[word]])
            urns[side, word] += 1
            totals[side, groups[word]] += 1
            second += side
        total += _of_row(ends[i + 1] - ends[i] - second, hyper[0]) + _of_row(second, hyper[1])
    return total


@part
def _of_row(count: int, hyper: np.ndarray) -> float:
    """Return a row's term for a component of which it has `count` tokens, its score summed out."""
    beta, rho, alpha = hyper[0], hyper[1], hyper[2]
    if not beta:
        return rising(alpha, float(count))
    none = -alpha * math.log1p(1 / beta)
    if not count:
        return math.log(rho + (1 - rho) * math.exp(none)) if rho else none
    return math.log1p(-rho) + none + rising(alpha, float(count)) - count * math.log1p(beta)
