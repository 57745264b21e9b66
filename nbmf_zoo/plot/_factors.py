"""Heat maps of the scores and of the loadings."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase

from nbmf_zoo.core.figures import canvas
from nbmf_zoo.core.fonts import lettered
from nbmf_zoo.data import one_for_each
from nbmf_zoo.plot._components import caption, chosen, label_components, panel_grid
from nbmf_zoo.plot._heatmap import MOST_LABELS, Groups, colours, grouped, heatmap, label, plain
from nbmf_zoo.results import Fit

_IMAGES_PER_ROW = 10


def loadings(
    fit: Fit,
    *,
    components: Sequence[int] | None = None,
    image_shape: tuple[int, int] | None = None,
    sort: bool | None = None,
    figure: FigureBase | None = None,
) -> Figure:
    """Draw the loadings as a heat map of components × columns, or as an image for each component.

    Args:
        fit: The fit.
        components: The components to show, by default the active ones.
        image_shape: If the columns are pixels, the image's height and width. Each component is then
            drawn as an image.
        sort: Whether to group the columns by their strongest component, as a heat map does by
            default.
        figure: A figure or subfigure to draw on.

    Examples:
        >>> import nbmf_zoo as nz
        >>> import matplotlib.pyplot as plt
        >>> X = nz.count_words(["goal goal team " * 8] * 3 + ["vote vote law " * 8] * 2)
        >>> fit = nz.fit(nz.models.GammaPoisson(2), X, "vb", progress=False)
        >>> figure = nz.plot.loadings(fit)
        >>> [label.get_text() for label in figure.axes[0].get_xticklabels()]
        ['goal', 'team', 'vote', 'law']
        >>> plt.close(figure)
    """
    shown = chosen(fit, components)
    values = fit.loadings.to_numpy()[shown]
    if image_shape is not None:
        if sort:
            raise ValueError("The pixels of an image cannot be sorted. Leave sort out.")
        return _images(fit, shown, values, image_shape, figure)
    sort = sort is None or sort
    order = grouped(values.T) if sort else np.arange(values.shape[1])
    figure = canvas(figure, np.clip(3 + 0.1 * len(order), 6, 14), 2.2 + 0.2 * len(shown))
    axes = figure.subplots()
    figure.colorbar(heatmap(axes, values[:, order], colours(values)), label="loading", pad=0.01)
    label(axes.xaxis, fit.data.columns, order, _title("columns", sort), MOST_LABELS)
    label_components(axes.yaxis, fit, shown)
    return lettered(figure)


def scores(
    fit: Fit,
    *,
    components: Sequence[int] | None = None,
    groups: Groups | None = None,
    sort: bool = True,
    figure: FigureBase | None = None,
) -> Figure:
    """Draw the scores as a heat map of rows × components.

    Args:
        fit: The fit.
        components: The components to show. By default they are the active ones, and any other that
            holds 5% of the scores, as one that explains only zeros may.
        groups: Each row's class, as in `Fit.compare`. The rows are drawn class by class.
        sort: Whether to group the rows by their strongest component.
        figure: A figure or subfigure to draw on.

    Examples:
        >>> import nbmf_zoo as nz
        >>> import matplotlib.pyplot as plt
        >>> X = nz.count_words(["goal goal team " * 8] * 3 + ["vote vote law " * 8] * 2)
        >>> fit = nz.fit(nz.models.GammaPoisson(2), X, "vb", progress=False)
        >>> figure = nz.plot.scores(fit, groups=["sport"] * 3 + ["politics"] * 2)
        >>> figure.axes[0].images[0].get_array().shape
        (5, 2)
        >>> plt.close(figure)
    """
    shown, values = chosen(fit, components), fit.scores.to_numpy()
    if components is None:
        totals = np.abs(values).sum(axis=0)
        shown = np.union1d(
            shown, np.flatnonzero(totals >= max(0.05, 2 / len(totals)) * totals.sum())
        )
    values = values[:, shown]
    order = grouped(values) if sort else np.arange(len(values))
    height = 2 + 0.09 * len(values) if len(values) <= MOST_LABELS else 6
    figure = canvas(figure, 4 + 0.25 * len(shown), max(height, 3.5))
    axes = figure.subplots()
    if groups is not None:
        order = by_group(axes, fit, groups, order)
    figure.colorbar(heatmap(axes, values[order], colours(values)), label="score", aspect=40)
    label_components(axes.xaxis, fit, shown)
    label(axes.yaxis, fit.data.rows, order, _title("rows", sort and groups is None), MOST_LABELS)
    return lettered(figure)


def _title(axis: str, is_sorted: bool) -> str:
    return f"{axis}, grouped by component" if is_sorted else axis


def by_group(
    axes: Axes, fit: Fit, groups: Groups, order: np.ndarray, across: bool = False
) -> np.ndarray:
    """Mark and name the classes of rows on the axes, and return `order` sorted by class.

    The rows run down the axes, or along them if `across`. Within a class they keep their order.
    """
    classes = one_for_each(groups, fit.data, "row").to_numpy()
    codes, names = pd.factorize(classes, sort=True, use_na_sentinel=False)
    ends = np.cumsum(sizes := np.bincount(codes))
    for end in ends[:-1]:
        (axes.axvline if across else axes.axhline)(end - 0.5, color="0.2", linewidth=0.8)
    side = axes.secondary_xaxis("top") if across else axes.secondary_yaxis("right")
    slant: dict[str, Any] = (
        {"rotation": 40, "ha": "left", "rotation_mode": "anchor"} if across else {}
    )
    side.set_ticks(ends - sizes / 2 - 0.5, plain(names), size="small", **slant)
    return order[np.argsort(codes[order], kind="stable")]


def _images(
    fit: Fit,
    shown: np.ndarray,
    values: np.ndarray,
    shape: tuple[int, int],
    figure: FigureBase | None,
) -> Figure:
    """Draw each row of `values` as an image of this `shape`, all on one colour scale."""
    if math.prod(shape) != values.shape[1]:
        raise ValueError(f"image_shape {shape} does not hold the {values.shape[1]} columns.")
    figure, grid = panel_grid(figure, len(shown), _IMAGES_PER_ROW, (1.1, 1.3), margin=(1, 0.3))
    scale = colours(values)
    for axes, k, image in zip(grid.flat, shown, values, strict=False):
        drawn = axes.imshow(image.reshape(shape), **scale)
        axes.set(xticks=[], yticks=[])
        axes.set_title(caption(fit, k), size="small")
    figure.colorbar(drawn, ax=grid, label="loading", pad=0.01)
    return lettered(figure)
