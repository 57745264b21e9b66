"""The best columns for each of some rows, found a block of rows at a time."""

from numbers import Integral

import numpy as np
import pandas as pd

from nbmf_zoo.core.fields import require_choice, require_number
from nbmf_zoo.data import Matrix
from nbmf_zoo.draws.state import FitState
from nbmf_zoo.encoded.places import Points

_CELLS_AT_ONCE = 2**21


def best_columns(
    state: FitState, rows: np.ndarray, count: int, exclude: str, levels: list[float] | None
) -> pd.DataFrame:
    """Return the table of `Fit.recommend` for the rows at these positions.

    `levels` are the quantiles that bound the intervals, or `None` if the fit has no uncertainty.
    """
    require_number("n", count, Integral, 1)
    require_choice("exclude", exclude, ("observed", "nonzero", "none"))
    X = state.data
    height = min(max(len(rows), 1), max(1, _CELLS_AT_ONCE // X.shape[1]))
    found = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]
    for top in range(0, len(rows), height):
        block = rows[top : top + height]
        # The last block is filled up, so that all the blocks share one program.
        means = np.array(state.predict_at(np.resize(block, height), None)[: len(block)])
        if exclude != "none":
            part: Matrix = X[block]
            seen = part._observed() if exclude == "observed" else part._nonzero()
            means[seen.rows, seen.columns] = -np.inf
        best = np.argpartition(-means, min(count, X.shape[1]) - 1, axis=1)[:, :count]
        values = np.take_along_axis(means, best, axis=1)
        order = np.lexsort((best, -values))
        best, values = (np.take_along_axis(one, order, axis=1) for one in (best, values))
        offered = values > -np.inf
        found.append((block[offered.nonzero()[0]], best[offered], values[offered]))
    down, across, means = map(np.concatenate, zip(*found, strict=True))
    bounds = np.full((2, len(means)), np.nan)
    if levels is not None and len(means):
        bounds = state.posterior.quantiles_at(state.model, Points(down, across), levels)  # type: ignore[arg-type]
    table = {"row": X.rows[down], "column": X.columns[across], "mean": means}
    return pd.DataFrame(table | {"lower": bounds[0], "upper": bounds[1]})


def zeros_are_unseen(state: FitState) -> bool:
    """Return whether the data records what happened, as purchases do, so a zero may change.

    That is taken to be so for binary data and counts, unless most of their cells are missing.
    """
    X = state.data
    return state.model.support.name != "real" and 2 * X.n_observed >= X.shape[0] * X.shape[1]
