"""For Numba sweeps: the list of the components that a row occupies, which is usually short."""

import numpy as np

from nbmf_zoo.inference.cpu.splitmix import inline

# After this many rejected proposals a cell is drawn from all its weights. Tries are independent,
# so giving up on them changes no probability.
PATIENCE = 12


@inline
def list_occupied(counts: np.ndarray, occupied: np.ndarray) -> int:
    """Write the components with a count into `occupied`, and return their number."""
    size = 0
    for k in range(len(counts)):
        occupied[size] = k
        size += counts[k] > 0
    return size


@inline
def move(
    counts: np.ndarray, occupied: np.ndarray, size: int, old: np.uint32, new: np.uint32
) -> int:
    """Move a count, and return the number of components that are then occupied."""
    counts[old] -= 1
    if counts[old] == 0:
        size -= 1
        for i in range(size):
            if occupied[i] == old:
                occupied[i] = occupied[size]
    counts[new] += 1
    occupied[size] = new
    return size + (counts[new] == 1)


@inline
def locate(running: np.ndarray, size: int, target: float) -> np.uint32:
    """The first of `size` running sums above `target`; counted, as a branch would mispredict."""
    below = 0
    for i in range(size - 1):
        below += running[i] <= target
    return np.uint32(below)
