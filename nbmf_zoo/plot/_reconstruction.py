"""The data beside the fit's prediction of it."""

import numpy as np
from matplotlib.figure import Figure, FigureBase
from matplotlib.patches import Patch

from nbmf_zoo.core.figures import canvas
from nbmf_zoo.core.fonts import lettered
from nbmf_zoo.data import Matrix
from nbmf_zoo.plot._components import chosen
from nbmf_zoo.plot._heatmap import colours, grouped, heatmap, label
from nbmf_zoo.results import Fit

_MOST_LINES = 700
_MOST_LABELS = 50


def reconstruction(fit: Fit, *, sort: bool = True, figure: FigureBase | None = None) -> Figure:
    """Draw the data and its posterior mean side by side, on one colour scale.

    If there are more than 700 rows or columns, an evenly spaced sample of them is drawn.

    Args:
        fit: The fit.
        sort: Whether to group rows and columns by their strongest component.
        figure: A figure or subfigure to draw on.

    Examples:
        >>> import nbmf_zoo as nz
        >>> import matplotlib.pyplot as plt
        >>> X = nz.count_words(["goal goal team " * 8] * 3 + ["vote vote law " * 8] * 2)
        >>> fit = nz.fit(nz.models.GammaPoisson(2), X, "vb", progress=False)
        >>> figure = nz.plot.reconstruction(fit)
        >>> [axes.get_title() for axes in figure.axes[:2]]
        ['Data', 'Posterior mean']
        >>> plt.close(figure)
    """
    X, active = fit.data, chosen(fit, None)
    rows = _sampled(fit.scores.to_numpy()[:, active], sort)
    columns = _sampled(fit.loadings.to_numpy()[active].T, sort)
    part: Matrix = X[rows, columns]
    data, predicted = np.asarray(part), fit.state.predict_at(rows, columns)
    scale = colours(data, predicted)
    figure = canvas(figure, 11, 5.5)
    panels = figure.subplots(1, 2, sharey=True)
    estimate = "Fitted mean" if fit.uncertainty == "none" else "Posterior mean"
    for axes, values, title in zip(panels, (data, predicted), ("Data", estimate), strict=True):
        drawn = heatmap(axes, values, scale)
        axes.set_title(title)
        label(axes.xaxis, X.columns, columns, _title(columns, X.shape[1], "columns"), _MOST_LABELS)
    label(panels[0].yaxis, X.rows, rows, _title(rows, X.shape[0], "rows"), _MOST_LABELS)
    figure.colorbar(drawn, ax=panels, pad=0.01, aspect=40)
    if np.isnan(data).any():
        key = Patch(color=scale["cmap"].get_bad(), label="missing")
        panels[0].legend(handles=[key], loc="lower right", bbox_to_anchor=(1, 0.99), frameon=False)
    return lettered(figure)


def _sampled(weights: np.ndarray, sort: bool) -> np.ndarray:
    """Return the positions of at most 700 rows of `weights`, in the order in which to draw them."""
    order = grouped(weights) if sort else np.arange(len(weights))
    return order[np.linspace(0, len(order) - 1, min(len(order), _MOST_LINES)).round().astype(int)]


def _title(shown: np.ndarray, total: int, axis: str) -> str:
    return f"{total:,} {axis}" if len(shown) == total else f"{len(shown):,} of {total:,} {axis}"
