"""For Numba sweeps: a list of the components in which a row has a count.

The list is usually much shorter than the rank, so a draw that sums over it alone is fast. Its array
needs room for `rank + 1` entries, since `move` writes one past the end to avoid a branch.
"""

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
    """Move one count from component `old` to `new`, and return the list's new size.

    Both `counts` and the first `size` entries of `occupied` are changed in place.
    """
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
    """Return the index of the first of `size` running sums above `target`, or else of the last.

    It counts the sums that are not above it, since the branch of a search would be mispredicted.
    """
    below = 0
    for i in range(size - 1):
        below += running[i] <= target
    return np.uint32(below)
