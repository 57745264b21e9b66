"""Finding the few cells that are so far from all the others that they would ruin a fit.

A fit gives such a cell a component of its own, so its residuals do not show it. Only the data does.
"""

import numpy as np
import pandas as pd

from nbmf_zoo.data import Cells, Matrix

# Cells are wild if they are this many times as large as the next, and are at most this share of the
# cells that are not zero. A single cell always counts as few.
_GAP, _LARGEST_SHARE = 10, 0.02
# A column of measurements needs this many cells before its usual spread is known.
_FEWEST_CELLS = 8


def wild_cells(X: Matrix, by_column: bool) -> Cells:
    """Return the cells beyond the last wide gap among the largest ones, the wildest first.

    Counts are compared as they are. Measurements, which may each have a unit of their own, are
    compared `by_column`: by their distance from its median, over the distance that is usual there.
    """
    cells = X._nonzero()
    sizes = pd.Series(cells.values, dtype=float)
    if by_column:
        sizes = (sizes - sizes.groupby(cells.columns).transform("median")).abs()
        columns = sizes.where(sizes > 0).groupby(cells.columns)
        usual = columns.quantile(0.75).where(columns.count() >= _FEWEST_CELLS)
        sizes /= usual.fillna(np.fmax(usual.max(), sizes.quantile(0.75))).loc[cells.columns].values
    largest = sizes[sizes > 0].nlargest(int(_LARGEST_SHARE * len(sizes)) + 2)
    gaps = np.flatnonzero(largest.values[:-1] >= _GAP * largest.values[1:])
    return cells.where(largest.index[: gaps.max(initial=-1) + 1].to_numpy())
