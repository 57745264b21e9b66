"""Scores as curves over time."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure, FigureBase

from nbmf_zoo.data import as_matrix, as_times
from nbmf_zoo.plot._sources import curves
from nbmf_zoo.results import Fit


def activations(
    fit: Fit,
    level: float = 0.9,
    *,
    components: Sequence[int] | None = None,
    figure: FigureBase | None = None,
) -> Figure:
    """Draw each component's scores over the rows, with its credible band. Hidden steps are ringed.

    Args:
        fit: The fit. A point estimate has no bands.
        level: The probability of each step's central interval.
        components: Those to show; by default the active ones.
        figure: A figure or subfigure to draw on.
    """
    X = as_matrix(fit.data)
    observed = np.bincount(X._stored(lambda values: ~np.isnan(values)).rows, minlength=len(X))
    missing = np.bincount(X._stored(np.isnan).rows, minlength=len(X))
    hidden = observed == 0 if X.absent == "missing" else missing == X.shape[1]
    return curves(fit, "scores", X.rows, as_times(X.rows), level, components, figure, hidden)
