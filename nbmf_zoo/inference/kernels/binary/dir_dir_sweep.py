"""The Numba sweep of Dir-Dir's collapsed Gibbs sampler, for a rank above `LANES`.

The row's pick has the weight `(L + gamma) * r`, where r is the chance that the column's pick agrees
with it (for a one) or differs (for a zero). It is drawn as in `beta_dir_sweep`. The draw is
written out in both, since behind a shared function that takes the arrays it is four times as slow.
"""

import numpy as np

from nbmf_zoo.inference.cpu.occupied import PATIENCE, list_occupied, locate, move
from nbmf_zoo.inference.cpu.splitmix import inline, open_stream, sweep, uniform


@inline
def _weight(column: np.ndarray, eta: np.ndarray, totals: tuple, k: np.uint32, v: int) -> float:
    """Return the column's weight `Q + eta` on k for a one, and on all other components for a zero.

    `totals` holds the sums of Q and of eta apart, so that a small eta is not lost beside a count.
    """
    if v == 1:
        return column[k] + np.float64(eta[k])
    return (totals[0] - column[k]) + (totals[1] - eta[k])


@sweep
def sweeps(
    row_picks: np.ndarray,
    column_picks: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    cells: np.ndarray,
    gamma: np.ndarray,
    eta: np.ndarray,
    seeds: np.ndarray,
) -> None:
    """Draw the two picks of each observed cell, changing the first four arrays in place.

    The arrays are the fields of `DirDirState`. `cells` holds 0, 1 or -1 for a missing cell, and
    `seeds` has the seed and the range of sweeps to make, from `sweep_seeds`.
    """
    rank = len(gamma)
    occupied, running = np.empty(rank + 1, np.uint32), np.empty(rank)
    running_gamma, eta_sum = np.cumsum(gamma.astype(np.float64)), eta.astype(np.float64).sum()
    others = columns.astype(np.float64).sum(axis=1) - 1
    for number in range(seeds[2], seeds[3]):
        stream = open_stream(seeds, number)
        for f in range(cells.shape[0]):
            row = rows[f]
            size = list_occupied(row, occupied)
            for n in range(cells.shape[1]):
                if cells[f, n] < 0:
                    continue
                v, old, column = cells[f, n], np.uint32(row_picks[f, n]), columns[n]
                column[column_picks[f, n]] -= 1
                totals, whole = (others[n], eta_sum), others[n] + eta_sum

                mass = here = (row[old] - 1.0) * _weight(column, eta, totals, old, v) / whole
                for i in range(size):
                    z = occupied[i]
                    mass += (
                        np.float32(z != old) * row[z] * _weight(column, eta, totals, z, v) / whole
                    )
                    running[i] = mass
                for _ in range(PATIENCE):
                    stream, u = uniform(stream)
                    target = u * (mass + running_gamma[-1])
                    if target < here:
                        z = old
                        break
                    if target < mass:
                        z = occupied[locate(running, size, target)]
                        break
                    z = locate(running_gamma, rank, target - mass)
                    stream, u = uniform(stream)
                    if u * whole < _weight(column, eta, totals, z, v):
                        break
                else:
                    # Every proposal was rejected, so weigh all the components.
                    mass = 0.0
                    for j in range(rank):
                        own = row[j] - (j == old) + np.float64(gamma[j])
                        mass += own * _weight(column, eta, totals, j, v)
                        running[j] = mass
                    stream, u = uniform(stream)
                    z = locate(running, rank, u * mass)

                # For a zero, the column picks among the other components.
                c = z
                if v == 0:
                    stream, u = uniform(stream)
                    left = u * _weight(column, eta, totals, z, v)
                    for j in range(rank):
                        if j != z:
                            c = np.uint32(j)
                            left -= column[j] + np.float64(eta[j])
                            if left < 0:
                                break

                if z != old:
                    size = move(row, occupied, size, old, z)
                column[c] += 1
                row_picks[f, n], column_picks[f, n] = z, c
