"""The Numba sweeps for a rank of at most `LANES`, which weigh all components in one vector.

A cell must wait for the one before it in its row or its column. So a band of a few rows is swept
along diagonals, and the processor works on their cells at the same time. Every array by component
has been through `as_vectors`, so that each of its rows is one vector.
"""

import numpy as np

from nbmf_zoo.inference.cpu.simd import filled, load, one_hot, pick, store
from nbmf_zoo.inference.cpu.splitmix import inline, open_stream, sweep, uniform

_BAND = 8


@inline
def _band(top: int, height: int) -> range:
    """Return the rows of the band that begins at row `top`."""
    return range(np.uint32(top), np.uint32(min(top + _BAND, height)))


@inline
def _next(column: int, length: int) -> np.uint32:
    """Return the following column, wrapping round after the last."""
    return np.uint32(column + 1 if column + 1 < length else 0)


@sweep
def beta_dir(
    assignments: np.ndarray,
    rows: np.ndarray,
    outcomes: np.ndarray,
    cells: np.ndarray,
    gamma: np.ndarray,
    prior: np.ndarray,
    seeds: np.ndarray,
) -> None:
    """Draw each observed cell's component from Eq 25, changing the first three arrays in place.

    The arguments are those of `beta_dir_sweep.sweeps`, but for their layout. `outcomes` has two
    vectors for each column, and `prior` has two in all: that of the zeros, then that of the ones.
    """
    (height, length), of_prior = cells.shape, load(gamma, 0)
    for number in range(seeds[2], seeds[3]):
        stream = open_stream(seeds, number)
        for top in range(0, height, _BAND):
            for diagonal in range(length):
                n = np.uint32(diagonal)
                for f in _band(top, height):
                    n = _next(n, length)
                    v = cells[f, n]
                    if v < 0:
                        continue
                    own = one_hot(assignments[f, n])
                    row, same = load(rows, f) - own, load(outcomes, 2 * n + v) - own
                    alike = same + load(prior, v)
                    unlike = load(outcomes, 2 * n + 1 - v) + load(prior, 1 - v)
                    stream, u = uniform(stream)
                    k = pick((row + of_prior) * (alike / (alike + unlike)), u)
                    assignments[f, n] = k
                    store(rows, f, row + one_hot(k))
                    store(outcomes, 2 * n + v, same + one_hot(k))


@sweep
def dir_dir(
    row_picks: np.ndarray,
    column_picks: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    cells: np.ndarray,
    gamma: np.ndarray,
    eta: np.ndarray,
    seeds: np.ndarray,
) -> None:
    """Draw the two picks of each cell, which agree for a one (Eq 59) and differ for a zero.

    The arguments are those of `dir_dir_sweep.sweeps`, and the first four are changed in place.
    """
    (height, length), of_prior, own_eta = cells.shape, load(gamma, 0), load(eta, 0)
    # The counts and the prior are kept apart, so that a small eta is not lost beside a count.
    other_eta = load((eta.astype(np.float64).sum() - eta).astype(np.float32), 0)
    others = columns.sum(axis=1) - np.float32(1)
    for number in range(seeds[2], seeds[3]):
        stream = open_stream(seeds, number)
        for top in range(0, height, _BAND):
            for diagonal in range(length):
                n = np.uint32(diagonal)
                for f in _band(top, height):
                    n = _next(n, length)
                    v = cells[f, n]
                    if v < 0:
                        continue
                    row = load(rows, f) - one_hot(row_picks[f, n])
                    column = load(columns, n) - one_hot(column_picks[f, n])
                    agree, differ = column + own_eta, filled(others[n]) - column + other_eta
                    stream, u = uniform(stream)
                    z = pick((row + of_prior) * (filled(v) * agree + filled(1 - v) * differ), u)
                    stream, u = uniform(stream)
                    c = v * z + (1 - v) * pick(agree - agree * one_hot(z), u)
                    row_picks[f, n], column_picks[f, n] = z, c
                    store(rows, f, row + one_hot(z))
                    store(columns, n, column + one_hot(c))
