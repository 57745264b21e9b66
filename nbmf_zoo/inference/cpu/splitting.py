"""What the splits and merges of the collapsed samplers share: sequential allocation (Dahl, 2003).

A split moves part of a component into an empty one, and a merge is its reverse. A split visits the
rows in a random order. Each divides its cells or tokens between the two components given the rows
before it, and the product of their predictive probabilities weighs the split against the merged
state. A small part split off is a birth, and a small component merged away is a death.

The learned hyperparameters move too. Each component has a concentration in the rows' prior, and two
further values. The pair's concentrations keep their sum. A new component's further values are
proposed near its parent's, since values from the hyperprior would hardly ever fit.
"""

import math

import numpy as np

from nbmf_zoo.inference.cpu.variates import SMALLEST, below, chance, log_gamma, normal, part

# A row's share for the first component is proposed on a grid of this many points, from 0 to 1.
_GRID = 8
# The standard deviation of the logarithm of a new component's values, around its parent's.
_SPREAD = 0.3


@part
def chosen_pair(stream: np.ndarray, rows: np.ndarray) -> tuple[int, int, bool, float]:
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
def proposed_values(
    stream: np.ndarray,
    splits: bool,
    rows: np.ndarray,
    a: int,
    b: int,
    concentrations: np.ndarray,
    further: np.ndarray,
    hyperpriors: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the pair's hyperparameters when split and when merged, and their part of the log odds.

    Each of the two tables has a row for `a` and one for `b`, with the two `further` values and then
    the concentration. `hyperpriors` has a Gamma shape and rate for each of those three, with the
    shape 0 for one that is to stay as it is.
    """
    apart = np.empty((2, 3))
    for side, k in enumerate((a, b)):
        apart[side, 0], apart[side, 1] = further[k, 0], further[k, 1]
        apart[side, 2] = concentrations[k]
    merged = apart.copy()
    holding = _rows_holding(rows, a, b)
    odds = _propose_hyperparameters(stream, splits, apart, merged, holding, hyperpriors)
    return apart, merged, odds


@part
def keep_values(
    values: np.ndarray, a: int, b: int, concentrations: np.ndarray, further: np.ndarray
) -> None:
    """Write one of the tables from `proposed_values` into the components' hyperparameters."""
    for side, k in enumerate((a, b)):
        further[k, 0], further[k, 1] = values[side, 0], values[side, 1]
        concentrations[k] = values[side, 2]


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
def rising(start: float, count: float) -> float:
    """Return the logarithm of the rising factorial of `count` terms from `start`."""
    return math.lgamma(start + count) - math.lgamma(start) if count else 0.0


@part
def grid_prior(first: float, second: float, size: int) -> np.ndarray:
    """Return log masses on the grid that stand in for a Beta(first, second) share of `size` cells.

    The ends have the probability that one side gets every cell. Any masses would keep the move
    exact, and these keep its weights even.
    """
    masses, whole, inside = np.empty(_GRID), rising(first + second, float(size)), 0.0
    masses[0], masses[-1] = (
        rising(second, float(size)) - whole,
        rising(first, float(size)) - whole,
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
def drawn_share(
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
def log_on_grid(masses: np.ndarray, taken: int, size: int) -> float:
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
