"""The best columns for each of some rows, found a block of rows at a time."""

from numbers import Integral
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from nbmf_zoo.core.fields import require_choice, require_number
from nbmf_zoo.data import Matrix, select
from nbmf_zoo.encoded.places import Points

if TYPE_CHECKING:
    from nbmf_zoo.results._result import Fit, Selection

_CELLS_AT_ONCE = 2**21


def recommend(
    self: "Fit",
    rows: "Selection" = None,
    n: int = 10,
    *,
    level: float | None = None,
    exclude: str = "auto",
    given: object = None,
    covariates: object = None,
) -> pd.DataFrame:
    """Return, for each of some rows, the `n` columns with the highest predicted mean.

    The table has `row`, `column`, `mean`, and the bounds `lower` and `upper` of that mean,
    which are NaN for a point estimate and for new rows. The rows are taken in blocks.

    Args:
        rows: The rows, as in `predict`. By default, all.
        n: The number of columns for each row, which gets fewer if it has no more left.
        level: The probability of the central interval, by default 0.9. It is refused where there
            are no intervals.
        exclude: The cells to leave out: `"observed"`, `"nonzero"` or `"none"`. By default they
            are the observed ones. For binary data and counts that are mostly observed, such as
            purchases, they are those that are not zero.
        given: New rows in place of the fit's, as in `predict`. Where zeros may be recommended,
            a column that is left out is zero.
        covariates: Those of the new rows, as in `transform`.

    Examples:
        >>> import nbmf_zoo as nz
        >>> X = nz.count_words(["goal team " * 8] * 3 + ["vote law " * 8] * 2 + ["vote " * 8])
        >>> fit = nz.fit(nz.models.GammaPoisson(2), X, "vb", progress=False)
        >>> fit.recommend(5, n=1)[["row", "column"]].values.tolist()
        [[5, 'law']]
    """
    if exclude == "auto":
        exclude = "nonzero" if zeros_are_unseen(self) else "observed"
    if given is not None and level is not None:
        raise ValueError("The rows in given get no intervals, so leave level out.")
    levels = self._tails_if_any(level) if given is None else None
    own = given is None and covariates is None
    fit = self if own else self._of_new_rows(given, covariates, exclude == "nonzero")
    return _best(fit, select(fit.data, rows, "row"), n, exclude, levels)


def _best(
    fit: "Fit", rows: np.ndarray, count: int, exclude: str, levels: list[float] | None
) -> pd.DataFrame:
    """Return the table of `Fit.recommend` for the rows at these positions.

    `levels` are the quantiles that bound the intervals, or `None` if the fit has no uncertainty.
    """
    require_number("n", count, Integral, 1)
    require_choice("exclude", exclude, ("observed", "nonzero", "none"))
    X = fit.data
    height = min(max(len(rows), 1), max(1, _CELLS_AT_ONCE // X.shape[1]))
    found = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]
    for top in range(0, len(rows), height):
        block = rows[top : top + height]
        # The last block is filled up, so that all the blocks share one program.
        means = np.array(fit._predict_at(np.resize(block, height), None)[: len(block)])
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
        bounds = fit._posterior.quantiles_at(fit.model, Points(down, across), levels)  # type: ignore[arg-type]
    table = {"row": X.rows[down], "column": X.columns[across], "mean": means}
    return pd.DataFrame(table | {"lower": bounds[0], "upper": bounds[1]})


def zeros_are_unseen(fit: "Fit") -> bool:
    """Return whether the data records what happened, as purchases do, so a zero may change.

    That is taken to be so for binary data and counts, unless most of their cells are missing.
    """
    X = fit.data
    return fit.model.support.name != "real" and 2 * X.n_observed >= X.shape[0] * X.shape[1]
