"""Pictures of a topic model: each component's top words, and each row's mix of components."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure, FigureBase

from nbmf_zoo.calibration.intervals import bounds
from nbmf_zoo.core.figures import canvas
from nbmf_zoo.core.fonts import lettered
from nbmf_zoo.plot._components import caption, chosen, marked_numbers, panel_grid
from nbmf_zoo.plot._factors import by_group
from nbmf_zoo.plot._heatmap import MOST_LABELS, Groups, grouped, label, plain, shrunk
from nbmf_zoo.results import Fit
from nbmf_zoo.topics import top_columns

_PANELS_PER_ROW = 5
_MOST_COLOURS = 18


def top_words(
    fit: Fit,
    n: int = 8,
    *,
    relevance: float = 1.0,
    components: Sequence[int] | None = None,
    figure: FigureBase | None = None,
) -> Figure:
    """Draw each component's `n` leading columns as bars, with calibrated 90% intervals.

    Args:
        fit: The fit.
        n: The number of words for each component.
        relevance: How the words are ranked, as in `topics.top_words`.
        components: The components to show, by default the active ones.
        figure: A figure or subfigure to draw on.

    Examples:
        >>> import nbmf_zoo as nz
        >>> import matplotlib.pyplot as plt
        >>> X = nz.count_words(["goal goal team " * 8] * 3 + ["vote vote law " * 8] * 2)
        >>> fit = nz.fit(nz.models.GammaPoisson(2), X, "vb", progress=False)
        >>> figure = nz.plot.top_words(fit, 2)
        >>> [label.get_text() for label in figure.axes[1].get_yticklabels()]
        ['vote', 'law']
        >>> plt.close(figure)
    """
    shown, top = chosen(fit, components), top_columns(fit, n, relevance)
    each, means = (2.4, 0.7 + 0.17 * top.shape[1]), fit.loadings
    if tails := fit.state.tails(None):
        found = bounds(fit.state, "loadings", tails)
    figure, grid = panel_grid(figure, len(shown), _PANELS_PER_ROW, each, margin=(0, 0))
    for axes, k in zip(grid.flat, shown, strict=False):
        places = np.arange(top.shape[1])
        axes.barh(places, means[k, top[k]], color="#6baed6")
        if tails and np.ptp(own := found[:, k, top[k]], axis=0).any():
            axes.hlines(places, *own, color="0.2", linewidth=1)
        axes.set_yticks(places, plain(fit.data.columns[top[k]]))
        axes.invert_yaxis()
        axes.tick_params(labelsize="small")
        axes.locator_params("x", nbins=3)
        axes.set_title(caption(fit, k), size="medium")
    return lettered(figure)


def memberships(
    fit: Fit,
    *,
    components: Sequence[int] | None = None,
    groups: Groups | None = None,
    figure: FigureBase | None = None,
) -> Figure:
    """Draw each row's scores as one bar of shares. Beyond 700 rows, neighbours are averaged.

    Args:
        fit: A fit whose scores are not negative.
        components: The components that get a colour. By default they are up to 18 of those with
            1% of the average row. The others are drawn together in grey.
        groups: Each row's class, as in `Fit.compare`. The rows are drawn class by class.
        figure: A figure or subfigure to draw on.

    Examples:
        >>> import nbmf_zoo as nz
        >>> import matplotlib.pyplot as plt
        >>> X = nz.count_words(["goal goal team " * 8] * 3 + ["vote vote law " * 8] * 2)
        >>> fit = nz.fit(nz.models.GammaPoisson(2), X, "vb", progress=False)
        >>> figure = nz.plot.memberships(fit)
        >>> figure.axes[0].get_legend_handles_labels()[1]  # A colour for each component.
        ['0', '1']
        >>> plt.close(figure)
    """
    scores = fit.scores.to_numpy()
    if (scores < 0).any():
        raise ValueError("Memberships need scores that are not negative. Use plot.scores.")
    scores = scores / np.maximum(scores.sum(axis=1, keepdims=True), np.finfo(float).tiny)
    large = np.flatnonzero(scores.mean(axis=0) >= min(0.01, scores.mean(axis=0).max()))
    shown = large[:_MOST_COLOURS] if components is None else chosen(fit, components)
    order = grouped(scores[:, shown])
    figure = canvas(figure, 13, 4.5)
    axes = figure.subplots()
    if groups is not None:
        order = by_group(axes, fit, groups, order, across=True)
    bars = shrunk(scores[order])
    edges, below = np.linspace(-0.5, len(order) - 0.5, len(bars) + 1), np.zeros(len(bars))
    # Grey, which stands for the other components, is left out of the palette.
    palette = [
        plt.get_cmap("tab20")(i) for i in (*range(0, 20, 2), *range(1, 20, 2)) if i // 2 != 7
    ]
    if len(shown) > _MOST_COLOURS:
        palette = list(plt.get_cmap("turbo")(np.linspace(0, 1, len(shown))))
    tops = np.cumsum(bars[:, shown], axis=1).T
    names, title = marked_numbers(fit, shown)
    layers: list[Any] = list(zip(tops, palette, map(str, names[shown]), strict=False))
    if len(shown) < scores.shape[1]:
        layers.append((np.ones(len(bars)), "0.85", "other"))
    for top, colour, name in layers:
        axes.stairs(top, edges, baseline=below, fill=True, color=colour, label=name, linewidth=0)
        below = top
    axes.set(xlim=edges[[0, -1]], ylim=(0, 1), ylabel="share of the row")
    label(axes.xaxis, fit.data.rows, order, "rows", MOST_LABELS)
    axes.legend(
        title=title,
        loc="upper left",
        bbox_to_anchor=(1, 1),
        ncols=1 + len(shown) // 10,
        frameon=False,
    )
    return lettered(figure)
