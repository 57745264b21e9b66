"""Which components a picture shows, and a panel for each."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from nbmf_zoo.core.figures import canvas
from nbmf_zoo.results import Fit

Inches = tuple[float, float]


def chosen(fit: Fit, components: Sequence[int] | None) -> np.ndarray:
    if components is None:
        return fit._active if fit.active_rank else np.arange(fit.model.rank)
    shown = np.atleast_1d(components)
    if (
        not shown.size
        or shown.dtype.kind not in "iu"
        or not np.isin(shown, range(fit.model.rank)).all()
    ):
        raise ValueError(f"components must be numbers from 0 to {fit.model.rank - 1}.")
    return shown


def caption(fit: Fit, component: int) -> str:
    return f"{component}: {float(fit.shares[component]):.0%}"


def panel_grid(figure: Any, count: int, most_across: int, each: Inches, margin: Inches) -> Any:
    """The figure, and a grid with `count` visible panels in as few rows as will hold them."""
    down = math.ceil(count / most_across)
    across = math.ceil(count / down)
    figure = canvas(figure, margin[0] + each[0] * across, margin[1] + each[1] * down)
    grid = figure.subplots(down, across, squeeze=False)
    for axes in grid.flat[count:]:
        axes.set_visible(False)
    return figure, grid
