"""Which components a picture shows, and a panel for each."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from nbmf_zoo.results import Fit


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


def grid_shape(count: int, most_across: int) -> tuple[int, int]:
    """The fewest rows that hold so many panels, and the fewest columns for those rows."""
    down = math.ceil(count / most_across)
    return down, math.ceil(count / down)


def panel_grid(figure: Any, down: int, across: int, count: int) -> Any:
    """With the panels after the first `count` hidden."""
    grid = figure.subplots(down, across, squeeze=False)
    for axes in grid.flat[count:]:
        axes.set_visible(False)
    return grid
