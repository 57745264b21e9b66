"""Scores as curves over time."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure, FigureBase

from nbmf_zoo.calibration.origins import seen_steps
from nbmf_zoo.data import as_matrix, as_times
from nbmf_zoo.plot._sources import curves
from nbmf_zoo.results import Fit


def activations(
    fit: Fit,
    level: float | None = None,
    *,
    components: Sequence[int] | None = None,
    figure: FigureBase | None = None,
) -> Figure:
    """Draw each component's scores as a curve over the rows, with its credible band.

    A ring marks each row in which no cell was observed, such as a held-out time step.

    Args:
        fit: The fit. A point estimate has no bands, and refuses a `level`.
        level: The probability of each step's central interval, by default 0.9.
        components: The components to show, by default the active ones.
        figure: A figure or subfigure to draw on.

    Examples:
        >>> import nbmf_zoo as nz
        >>> import matplotlib.pyplot as plt
        >>> X = nz.count_words(["goal goal team " * 8] * 3 + ["vote vote law " * 8] * 2)
        >>> fit = nz.fit(nz.models.GammaPoisson(2), X, "vb", progress=False)
        >>> figure = nz.plot.activations(fit)
        >>> len(figure.axes)  # A panel for each component.
        2
        >>> plt.close(figure)
    """
    X = as_matrix(fit.data)
    hidden = ~np.isin(np.arange(len(X)), seen_steps(X))
    return curves(fit, "scores", X.rows, as_times(X.rows), level, components, figure, hidden)
