"""Loadings as curves."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure, FigureBase

from nbmf_zoo._canvas import canvas
from nbmf_zoo.plot._factors import chosen
from nbmf_zoo.plot._heatmap import label
from nbmf_zoo.results import Fit

_MOST_LABELS = 70


def sources(
    fit: Fit,
    level: float = 0.9,
    *,
    components: Sequence[int] | None = None,
    figure: FigureBase | None = None,
) -> Figure:
    """Draw each component's loadings as a curve over the columns, with its credible band.

    Columns whose labels are numbers in order, such as frequencies, are placed at those numbers.

    Args:
        fit: The fit. A point estimate has no bands.
        level: The probability of each column's central interval.
        components: Those to show; by default the active ones.
        figure: A figure or subfigure to draw on.
    """
    shown, columns = chosen(fit, components), fit.data.columns
    numbers = pd.Index(pd.to_numeric(columns.astype(str), errors="coerce"))
    numbered = not numbers.hasnans and (
        numbers.is_monotonic_increasing or numbers.is_monotonic_decreasing
    )
    places = numbers.to_numpy() if numbered else np.arange(len(columns))
    figure = canvas(figure, 9, 0.9 + 1.5 * len(shown))
    panels = figure.subplots(len(shown), sharex=True, squeeze=False)[:, 0]
    for axes, k in zip(panels, shown, strict=True):
        axes.axhline(0, color="0.7", linewidth=0.6)
        axes.plot(places, fit.loadings[k], color="#08519c", linewidth=1, label="mean")
        if fit.uncertainty != "none":
            band = np.quantile(fit._posterior.flat["loadings"][:, k], fit._tails(level), axis=0)
            axes.fill_between(
                places, *band, color="#9ecae1", linewidth=0, label=f"{level:.0%} credible band"
            )
        axes.set_ylabel(f"{k}: {float(fit.shares[k]):.0%}")
        axes.margins(x=0)
    panels[0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False)
    if numbered:
        panels[-1].set_xlabel(columns.name or "column")
    else:
        label(panels[-1].xaxis, columns, places, "columns", _MOST_LABELS)
    return figure
