"""Beta-Dir's splits and merges of components, by sequential allocation (Dahl, 2003).

A split moves part of a component into an empty one, and a merge is its reverse. A split visits the
rows in a random order. Each divides its cells between the two components given the rows before it,
and the product of their predictive probabilities weighs the split against the merged state. A small
part split off is a birth, and a small component merged away is a death.

The learned hyperparameters move too. The pair's gammas keep their sum. A new component's beta and
alpha are proposed near its parent's, since values from the hyperprior would hardly ever fit.
"""

import math

import numpy as np

from nbmf_zoo.inference.cpu.variates import SMALLEST, below, chance, log_gamma, normal, part

# A row's share for the first component is proposed on a grid of this many points, from 0 to 1.
_GRID = 8
# The standard deviation of the logarithm of a new component's values, around its parent's.
_SPREAD = 0.3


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
    a, b, splits, odds = _chosen_pair(stream, rows)
    if a == b:
        return
    # These tables have a row for `a` and one for `b`, with that component's beta, alpha and gamma.
    apart = np.empty((2, 3))
    for side, k in enumerate((a, b)):
        apart[side, 0], apart[side, 1], apart[side, 2] = prior[k, 0], prior[k, 1], gamma[k]
    merged, holding = apart.copy(), _rows_holding(rows, a, b)
    change = _propose_hyperparameters(stream, splits, apart, merged, holding, hyperpriors)
    sides, weight = _allocated(stream, splits, assignments, cells, a, b, apart)
    odds += change + weight - _log_merged(rows, outcomes, a, b, merged)
    if not math.log(chance(stream)) < (odds if splits else -odds):
        return
    kept = apart if splits else merged
    for side, k in enumerate((a, b)):
        prior[k, 0], prior[k, 1], gamma[k] = kept[side, 0], kept[side, 1], kept[side, 2]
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
        total += _rising(hyper[0, 2], np.float64(rows[f, a] + rows[f, b]))
    for n in range(outcomes.shape[1]):
        zeros = np.float64(outcomes[a, n, 0] + outcomes[b, n, 0])
        ones = np.float64(outcomes[a, n, 1] + outcomes[b, n, 1])
        total += _rising(hyper[0, 0], zeros) + _rising(hyper[0, 1], ones)
        total -= _rising(hyper[0, 0] + hyper[0, 1], zeros + ones)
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
    weight, in_a, in_all = 0.0, np.int64(0), np.int64(0)
    for turn in range(height):
        other = turn + below(stream, height - turn)
        # Numba would compile each function that gets `size` once more for a literal 0.
        f, order[other], size = order[other], order[turn], np.int64(0)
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
        masses = _grid_prior(hyper[0, 2], hyper[1, 2], size)
        share, predictive = _drawn_share(stream, masses, fits, size)
        taken = np.int64(0)
        for i in range(size):
            n, first = own[i], share * fits[0, i]
            if splits:
                to_a = chance(stream) * (first + (1 - share) * fits[1, i]) <= first
            else:
                to_a = assignments[f, n] == a
            sides[f, n] = 2 - to_a
            counts[1 - to_a, n, cells[f, n]] += 1
            taken += to_a
        weight += predictive - _log_on_grid(masses, taken, size)
        weight += _rising(hyper[0, 2], float(taken)) + _rising(hyper[1, 2], float(size - taken))
        in_a, in_all = in_a + taken, in_all + size
    return sides, weight if 0 < in_a < in_all else -np.inf


@part
def _chosen_pair(stream: np.ndarray, rows: np.ndarray) -> tuple[int, int, bool, float]:
    """Choose a split or a merge with even odds, given the counts of rows × components.

    Returns:
        The component that stays, and the one that is filled or emptied. They are the same if the
        move is impossible. Then whether it is a split, and this choice's part of the log odds.
    """
    rank = rows.shape[1]
    # The occupied components are listed from the front, and the empty ones from the back.
    listed, occupied = np.empty(rank, np.int64), 0
    for k in range(rank):
        held = _rows_holding(rows, k, k) > 0
        listed[occupied if held else rank - 1 - (k - occupied)] = k
        occupied += held
    splits = chance(stream) <= 0.5
    if not (0 < occupied < rank if splits else occupied > 1):
        return 0, 0, splits, 0.0
    i = below(stream, occupied)
    if splits:
        j = occupied + below(stream, rank - occupied)
    else:
        j = (i + 1 + below(stream, occupied - 1)) % occupied
    when_merged = occupied - (not splits)
    return listed[i], listed[j], splits, math.log((rank - when_merged) / (when_merged + 1))


@part
def _rows_holding(rows: np.ndarray, a: int, b: int) -> int:
    """Return the number of rows that have a cell in either component."""
    count = 0
    for f in range(len(rows)):
        count += rows[f, a] + rows[f, b] > 0
    return count


@part
def _propose_hyperparameters(
    stream: np.ndarray,
    splits: bool,
    apart: np.ndarray,
    merged: np.ndarray,
    holding: int,
    hyperpriors: np.ndarray,
) -> float:
    """Draw the learned values of the proposed state in place, and return their part of the odds.

    The odds are for the split, as a logarithm. They take in the hyperpriors and both proposals.
    """
    odds = 0.0
    for v in range(2):
        shape, rate = np.float64(hyperpriors[v, 0]), np.float64(hyperpriors[v, 1])
        if not shape:
            continue
        if splits:
            apart[1, v] = max(apart[0, v] * math.exp(_SPREAD * normal(stream)), SMALLEST)
        else:
            merged[1, v] = max(math.exp(log_gamma(stream, shape)) / rate, SMALLEST)
        distance = math.log(apart[1, v] / apart[0, v]) / _SPREAD
        odds += shape * math.log(rate * apart[1, v]) - rate * apart[1, v] - math.lgamma(shape)
        odds += distance**2 / 2 + math.log(_SPREAD * math.sqrt(2 * math.pi))
    if hyperpriors[2, 0]:
        # The second component's share of their sum is uniform if split, and else Beta(1, holding).
        total, u = apart[0, 2] + apart[1, 2], chance(stream)
        new, share = (apart, u) if splits else (merged, 1 - u ** (1 / holding))
        new[0, 2], new[1, 2] = max(total * (1 - share), SMALLEST), max(total * share, SMALLEST)
        odds += math.log(holding) + (holding - 1) * math.log(merged[0, 2] / total)
        odds += (hyperpriors[2, 0] - 1) * math.log(
            apart[0, 2] * apart[1, 2] / (merged[0, 2] * merged[1, 2])
        )
    return odds


@part
def _rising(start: float, count: float) -> float:
    """Return the logarithm of the rising factorial of `count` terms from `start`."""
    return math.lgamma(start + count) - math.lgamma(start) if count else 0.0


@part
def _grid_prior(first: float, second: float, size: int) -> np.ndarray:
    """Return log masses on the grid that stand in for a Beta(first, second) share of `size` cells.

    The ends have the probability that one side gets every cell. Any masses would keep the move
    exact, and these keep its weights even.
    """
    masses, whole, inside = np.empty(_GRID), _rising(first + second, float(size)), 0.0
    masses[0], masses[-1] = (
        _rising(second, float(size)) - whole,
        _rising(first, float(size)) - whole,
    )
    rest = max(1 - math.exp(masses[0]) - math.exp(masses[-1]), 1e-12)
    # Shapes above the grid's resolution are capped, so that no mass underflows.
    powers = min(first, _GRID) - 1, min(second, _GRID) - 1
    for g in range(1, _GRID - 1):
        share = g / (_GRID - 1)
        masses[g] = powers[0] * math.log(share) + powers[1] * math.log(1 - share)
        inside += math.exp(masses[g])
    for g in range(1, _GRID - 1):
        masses[g] += math.log(rest / inside)
    return masses


@part
def _drawn_share(
    stream: np.ndarray, masses: np.ndarray, fits: np.ndarray, size: int
) -> tuple[float, float]:
    """Return a share drawn from the grid given a row's cells, and those cells' log probability."""
    logs = masses.copy()
    for g in range(_GRID):
        share, product = g / (_GRID - 1), 1.0
        for i in range(size):
            product *= share * fits[0, i] + (1 - share) * fits[1, i]
            if product < 1e-200:
                logs[g], product = logs[g] + math.log(product), 1.0
        logs[g] += math.log(product)
    total = _log_sum(logs)
    left, g = chance(stream) - math.exp(logs[0] - total), 0
    while left > 0 and g < _GRID - 1:
        g += 1
        left -= math.exp(logs[g] - total)
    return g / (_GRID - 1), total


@part
def _log_on_grid(masses: np.ndarray, taken: int, size: int) -> float:
    """Return the log probability under the grid of one way to give `taken` of `size` cells to a."""
    logs = masses.copy()
    for g in range(_GRID):
        share = g / (_GRID - 1)
        logs[g] += taken * math.log(share) if taken else 0.0
        logs[g] += (size - taken) * math.log(1 - share) if taken < size else 0.0
    return _log_sum(logs)


@part
def _log_sum(logs: np.ndarray) -> float:
    largest, total = -np.inf, 0.0
    for value in logs:
        largest = max(largest, value)
    for value in logs:
        total += math.exp(value - largest)
    return largest + math.log(total)
