"""For Numba sweeps: the list of the components that a row occupies, which is usually short."""

import numpy as np

from nbmf_zoo.inference._streams import inline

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
def leave(counts: np.ndarray, occupied: np.ndarray, size: int, k: np.uint32) -> int:
    counts[k] -= 1
    if counts[k] > 0:
        return size
    for i in range(size):
        if occupied[i] == k:
            occupied[i] = occupied[size - 1]
    return size - 1


@inline
def enter(counts: np.ndarray, occupied: np.ndarray, size: int, k: np.uint32) -> int:
    counts[k] += 1
    if counts[k] > 1:
        return size
    occupied[size] = k
    return size + 1


@inline
def locate(running: np.ndarray, size: int, target: float) -> np.uint32:
    """The first of `size` running sums above `target`; counted, as a branch would mispredict."""
    below = 0
    for i in range(size - 1):
        below += running[i] <= target
    return np.uint32(below)
