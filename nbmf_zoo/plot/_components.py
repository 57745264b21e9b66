"""Choosing the components that a picture shows, and laying out a panel for each."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axis import Axis
from matplotlib.figure import Figure, FigureBase

from nbmf_zoo.core.figures import canvas
from nbmf_zoo.data import find
from nbmf_zoo.plot._heatmap import MOST_LABELS, label
from nbmf_zoo.results import Fit

Inches = tuple[float, float]


def chosen(fit: Fit, components: Sequence[int] | None) -> np.ndarray:
    """Return the numbers of the components to show.

    They are those that `components` names or numbers. By default they are the active ones, or all
    if none is active.
    """
    if components is None:
        return fit.state.active if fit.active_rank else np.arange(fit.model.rank)
    if not len(shown := find(fit.state.components, components, "component")):
        raise ValueError("components must name at least one component.")
    return shown


def caption(fit: Fit, component: int) -> str:
    """Return a component's name or number and its share of the signal, as in `"0: 35%"`.

    A second line gives its stability, if that is below 1.
    """
    name, stability = fit.state.components[component], fit.stability[component]
    text = f"{name}: {float(fit.shares[component]):.0%}"
    return f"{text}\nstability {float(stability):.2g}" if stability < 1 else text


def marked_numbers(fit: Fit, shown: np.ndarray) -> tuple[pd.Index, str]:
    """Return every component's number with its stability if that is below 1, and a title for them.

    If all the `shown` components are stable, the numbers and the title are plain.
    """
    stability = fit.stability.to_numpy()
    if not (stability[shown] < 1).any():
        return fit.state.components, "component"
    pairs = zip(fit.state.components, stability, strict=True)
    names = [f"{name} ({value:.2g})" if value < 1 else str(name) for name, value in pairs]
    return pd.Index(names), "component\n(stability, if below 1)"


def label_components(axis: Axis, fit: Fit, shown: np.ndarray) -> None:
    """Label an axis with the `marked_numbers` of the components that are `shown`."""
    names, title = marked_numbers(fit, shown)
    label(axis, names, shown, title, MOST_LABELS)


def panel_grid(
    figure: FigureBase | None, count: int, most_across: int, each: Inches, margin: Inches
) -> tuple[Figure, np.ndarray]:
    """Return a figure, and a grid of axes with `count` visible panels in as few rows as possible.

    A new figure has the width and height `each` for every panel, plus `margin`.
    """
    down = math.ceil(count / most_across)
    across = math.ceil(count / down)
    drawn = canvas(figure, margin[0] + each[0] * across, margin[1] + each[1] * down)
    grid = drawn.subplots(down, across, squeeze=False)
    for axes in grid.flat[count:]:
        axes.set_visible(False)
    return drawn, grid
