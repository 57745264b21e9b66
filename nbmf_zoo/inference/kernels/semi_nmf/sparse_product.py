"""The compiled CPU loop that multiplies a sparse matrix by a dense one."""

import numpy as np

from nbmf_zoo.inference.cpu.splitmix import sweep


@sweep
def add_to(
    sums: np.ndarray, rows: np.ndarray, columns: np.ndarray, values: np.ndarray, other: np.ndarray
) -> None:
    """Add to each row of `sums` the rows of `other`, weighted by that row's entries."""
    for entry in range(len(values)):
        own, theirs, value = (
            sums[np.uint32(rows[entry])],
            other[np.uint32(columns[entry])],
            values[entry],
        )
        for k in range(len(own)):
            own[k] += value * theirs[k]
