"""The Numba sweep of Beta-Dir's collapsed Gibbs sampler, for a rank above `LANES`.

Eq 25 is `(L + gamma) * r`, where the Beta ratio r is at most 1. The part `L * r` is summed over the
few components that the row occupies. The part `gamma * r` gets the mass `sum(gamma)`: a component
picked from it is accepted with probability r, and otherwise the draw starts again. That is exact.
"""

import numpy as np

from nbmf_zoo.inference.cpu.occupied import PATIENCE, list_occupied, locate, move
from nbmf_zoo.inference.cpu.splitmix import inline, open_stream, sweep, uniform

_ONE = np.float32(1)


@inline
def _beta_ratio(outcomes: np.ndarray, prior: np.ndarray, k: np.uint32, n: int, v: int) -> float:
    """Return r, the probability of the value v in column n under component k, given the counts."""
    zeros, ones = outcomes[k, n, 0] + prior[k, 0], outcomes[k, n, 1] + prior[k, 1]
    return (outcomes[k, n, v] + prior[k, v]) / (zeros + ones)


@sweep
def sweeps(
    assignments: np.ndarray,
    rows: np.ndarray,
    outcomes: np.ndarray,
    cells: np.ndarray,
    gamma: np.ndarray,
    prior: np.ndarray,
    seeds: np.ndarray,
) -> None:
    """Draw each observed cell's component from Eq 25, changing the first three arrays in place.

    Args:
        assignments: Each cell's component, rows × columns.
        rows: The counts L, rows × rank.
        outcomes: The counts of zeros and of ones, rank × columns × 2.
        cells: The data as 0, 1 or -1 for a missing cell, rows × columns.
        gamma: The Dirichlet concentration of each component.
        prior: Each component's beta and alpha, rank × 2.
        seeds: The seed and the range of sweeps to make, from `sweep_seeds`.
    """
    rank = len(gamma)
    occupied, running = np.empty(rank + 1, np.uint32), np.empty(rank)
    running_gamma, total = np.empty(rank), 0.0
    for j in range(rank):
        running_gamma[j] = total = total + gamma[j]
    for number in range(seeds[2], seeds[3]):
        stream = open_stream(seeds, number)
        for f in range(cells.shape[0]):
            row = rows[f]
            size, most = list_occupied(row, occupied), running_gamma[-1]
            for i in range(size):
                most += row[occupied[i]]
            for n in range(cells.shape[1]):
                if cells[f, n] < 0:
                    continue
                v, z = np.uint8(cells[f, n]), np.uint32(assignments[f, n])

                # The counts keep the cell, so one that stays, as most do, writes nothing.
                alike = (outcomes[z, n, v] - _ONE) + prior[z, v]
                own = alike / (alike + (outcomes[z, n, 1 - v] + prior[z, 1 - v]))
                here = (row[z] - 1.0) * own
                # With every other r at 1, most cells would still stay, and need no other weight.
                stream, u = uniform(stream)
                if u * (here + (most - row[z])) < here:
                    continue

                mass = here
                for i in range(size):
                    k = occupied[i]
                    mass += np.float32(k != z) * row[k] * _beta_ratio(outcomes, prior, k, n, v)
                    running[i] = mass
                for _ in range(PATIENCE):
                    target = u * (mass + running_gamma[-1])
                    if target < here:
                        k = z
                        break
                    if target < mass:
                        k = occupied[locate(running, size, target)]
                        break
                    k = locate(running_gamma, rank, target - mass)
                    stream, u = uniform(stream)
                    if u < (own if k == z else _beta_ratio(outcomes, prior, k, n, v)):
                        break
                    stream, u = uniform(stream)
                else:
                    # Every proposal was rejected, so weigh all the components.
                    mass = 0.0
                    for j in range(rank):
                        ratio = own if j == z else _beta_ratio(outcomes, prior, j, n, v)
                        mass += (row[j] - (j == z) + np.float64(gamma[j])) * ratio
                        running[j] = mass
                    k = locate(running, rank, u * mass)

                if k != z:
                    outcomes[z, n, v] -= _ONE
                    outcomes[k, n, v] += _ONE
                    size, assignments[f, n] = move(row, occupied, size, z, k), k
