"""Beta-Dir's splits and merges, by the sequential allocation that `cpu.splitting` describes."""

import math

import numpy as np

from nbmf_zoo.inference.cpu.splitting import (
    chosen_pair,
    drawn_share,
    grid_prior,
    keep_values,
    log_on_grid,
    proposed_values,
    rising,
)
from nbmf_zoo.inference.cpu.variates import below, chance, part


@part
def split_or_merge(
    stream: np.ndarray,
    assignments: np.ndarray,
    rows: np.ndarray,
    outcomes: np.ndarray,
    gamma: np.ndarray,
    prior: np.ndarray,
    cells: np.ndarray,
    hyperpriors: np.ndarray,
) -> None:
    """Propose a split or a merge with even odds, and make it in place if it is accepted."""
    a, b, splits, odds = chosen_pair(stream, rows)
    if a == b:
        return
    apart, merged, change = proposed_values(stream, splits, rows, a, b, gamma, prior, hyperpriors)
    sides, weight = _allocated(stream, splits, assignments, cells, a, b, apart)
    odds += change + weight - _log_merged(rows, outcomes, a, b, merged)
    if not math.log(chance(stream)) < (odds if splits else -odds):
        return
    keep_values(apart if splits else merged, a, b, gamma, prior)
    for f in range(cells.shape[0]):
        for n in range(cells.shape[1]):
            if sides[f, n]:
                old, new = assignments[f, n], b if splits and sides[f, n] == 2 else a
                rows[f, old] -= 1
                outcomes[old, n, cells[f, n]] -= 1
                assignments[f, n] = new
                rows[f, new] += 1
                outcomes[new, n, cells[f, n]] += 1


@part
def _log_merged(rows: np.ndarray, outcomes: np.ndarray, a: int, b: int, hyper: np.ndarray) -> float:
    """Return the pair's terms of the collapsed log density if all its cells were in `a`."""
    total = 0.0
    for f in range(len(rows)):
        total += rising(hyper[0, 2], np.float64(rows[f, a] + rows[f, b]))
    for n in range(outcomes.shape[1]):
        zeros = np.float64(outcomes[a, n, 0] + outcomes[b, n, 0])
        ones = np.float64(outcomes[a, n, 1] + outcomes[b, n, 1])
        total += rising(hyper[0, 0], zeros) + rising(hyper[0, 1], ones)
        total -= rising(hyper[0, 0] + hyper[0, 1], zeros + ones)
    return total


@part
def _allocated(
    stream: np.ndarray,
    splits: bool,
    assignments: np.ndarray,
    cells: np.ndarray,
    a: int,
    b: int,
    hyper: np.ndarray,
) -> tuple[np.ndarray, float]:
    """Divide the pair's cells row by row: at random for a split, and as they lie for a merge.

    Returns:
        Each cell's side, which is 1 for `a`, 2 for `b` and 0 for a cell of neither. Then the log of
        the pair's density over the probability of proposing this division, which is minus infinity
        if a side is left empty.
    """
    height, length = cells.shape
    sides, counts = np.zeros(cells.shape, np.uint8), np.zeros((2, length, 2))
    own, fits, order = np.empty(length, np.int64), np.empty((2, length)), np.arange(height)
    weight, in_a, in_all = 0.0, 0, 0
    for turn in range(height):
        other = turn + below(stream, height - turn)
        f, order[other], size = order[other], order[turn], 0
        for n in range(length):
            v = cells[f, n]
            if v >= 0 and (assignments[f, n] == a or assignments[f, n] == b):
                for side in range(2):
                    mass = counts[side, n, 0] + counts[side, n, 1] + hyper[side, 0] + hyper[side, 1]
                    fits[side, size] = (counts[side, n, v] + hyper[side, v]) / mass
                own[size] = n
                size += 1
        if not size:
            continue
        masses = grid_prior(hyper[0, 2], hyper[1, 2], size)
        share, predictive = drawn_share(stream, masses, fits, size)
        taken = 0
        for i in range(size):
            n, first = own[i], share * fits[0, i]
            if splits:
                to_a = chance(stream) * (first + (1 - share) * fits[1, i]) <= first
            else:
                to_a = assignments[f, n] == a
            sides[f, n] = 2 - to_a
            counts[1 - to_a, n, cells[f, n]] += 1
            taken += to_a
        weight += predictive - log_on_grid(masses, taken, size)
        weight += rising(hyper[0, 2], float(taken)) + rising(hyper[1, 2], float(size - taken))
        in_a, in_all = in_a + taken, in_all + size
    return sides, weight if 0 < in_a < in_all else -np.inf
