"""Loadings as curves, and the drawing of curves that `activations` shares."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure, FigureBase

from nbmf_zoo.calibration.intervals import bounds
from nbmf_zoo.core.figures import canvas
from nbmf_zoo.core.fonts import lettered
from nbmf_zoo.data import is_unlabelled
from nbmf_zoo.plot._components import caption, chosen
from nbmf_zoo.plot._heatmap import label, plain
from nbmf_zoo.results import Fit

# An axis with more labels than fit shows a few of them, evenly spaced.
_MOST_LABELS, _LANDMARKS = 70, 12


def sources(
    fit: Fit,
    level: float | None = None,
    *,
    components: Sequence[int] | None = None,
    figure: FigureBase | None = None,
) -> Figure:
    """Draw each component's loadings as a curve over the columns, with its calibrated band.

    Columns whose labels are numbers in order, such as frequencies, are placed at those numbers.

    Args:
        fit: The fit. A point estimate has no bands, and refuses a `level`.
        level: The probability of each column's central interval, by default 0.9.
        components: The components to show, by default the active ones.
        figure: A figure or subfigure to draw on.

    Examples:
        >>> import nbmf_zoo as nz
        >>> import matplotlib.pyplot as plt
        >>> X = nz.count_words(["goal goal team " * 8] * 3 + ["vote vote law " * 8] * 2)
        >>> fit = nz.fit(nz.models.GammaPoisson(2), X, effort="quick", progress=False)
        >>> figure = nz.plot.sources(fit, level=0.8)
        >>> figure.axes[0].get_legend_handles_labels()[1]
        ['mean', '80% credible band']
        >>> plt.close(figure)
    """
    columns = fit.data.columns
    numbers = pd.Index(pd.to_numeric(columns.astype(str), errors="coerce"))
    ordered = numbers.is_monotonic_increasing or numbers.is_monotonic_decreasing
    places = numbers if ordered and not numbers.hasnans else None
    return curves(fit, "loadings", columns, places, level, components, figure)


def curves(
    fit: Fit,
    site: str,
    labels: pd.Index,
    places: pd.Index | None,
    level: float | None,
    components: Sequence[int] | None,
    figure: FigureBase | None,
    hidden: np.ndarray | None = None,
) -> Figure:
    """Draw the factor `site` as a curve with its credible band, in a panel for each component.

    `places` gives the horizontal position of each of the `labels`. Without it they are spaced
    evenly. The points that the mask `hidden` selects are ringed.
    """
    shown, mean = chosen(fit, components), fit.means[site]
    across, bands = mean.dims.index("component"), {}
    if tails := fit.state.tails(level):
        found = np.moveaxis(bounds(fit.state, site, tails), 1 + across, 0)
        # A variational fit may have a point estimate of one factor.
        bands = {k: found[k] for k in shown if np.ptp(found[k], axis=0).any()}
    if level is not None and not bands:
        raise ValueError(f"These {site} are a point estimate, with no band. Leave level out.")
    x = np.arange(len(labels)) if places is None else places.to_numpy()
    drawn = canvas(figure, 9, 0.9 + 1.5 * len(shown))
    panels = drawn.subplots(len(shown), sharex=True, squeeze=False)[:, 0]
    for axes, k in zip(panels, shown, strict=True):
        values = mean.to_numpy().take(k, across)
        axes.axhline(0, color="0.7", linewidth=0.6)
        if hidden is not None and hidden.any():
            axes.plot(x[hidden], values[hidden], "o", mfc="none", color="#e6550d", label="hidden")
        name = "mean" if k in bands else "estimate"
        axes.plot(x, values, color="#08519c", linewidth=1, label=name)
        if k in bands:
            name = f"{level or 0.9:.0%} credible band"
            axes.fill_between(x, *bands[k], color="#9ecae1", linewidth=0, label=name)
        axes.set_ylabel(caption(fit, k))
        axes.margins(x=0.01 * (hidden is not None))
    panels[0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False)
    title = mean.dims[1 - across]
    if places is None:
        label(panels[-1].xaxis, labels, x, f"{title}s", _MOST_LABELS)
        if len(labels) > _MOST_LABELS and not is_unlabelled(labels):
            marked = np.linspace(0, len(labels) - 1, _LANDMARKS).round().astype(int)
            panels[-1].set_xticks(marked, plain(labels[marked]), size="small", rotation=90)
    else:
        panels[-1].set_xlabel(labels.name or title)
    return lettered(drawn)
