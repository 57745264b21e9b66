"""What each component explains in each view."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure, FigureBase

from nbmf_zoo.core.figures import canvas
from nbmf_zoo.plot._components import chosen
from nbmf_zoo.plot._heatmap import plain
from nbmf_zoo.results import Fit


def variance_explained(
    fit: Fit, *, components: Sequence[int] | None = None, figure: FigureBase | None = None
) -> Figure:
    """Draw `fit.variance_explained()`: a shared component has a bar in several views.

    Args:
        fit: A fit of Gaussian factors.
        components: Those to show; by default the active ones, and any that explains 1% of a view.
        figure: A figure or subfigure to draw on.
    """
    table, shown = fit.variance_explained(), chosen(fit, components)
    if components is None:
        shown = np.union1d(shown, np.flatnonzero(table.max(axis=1) >= 0.01))
    figure = canvas(figure, 1.5 + 2.6 * table.shape[1], 1.4 + 0.25 * len(shown))
    panels = figure.subplots(1, table.shape[1], sharex=True, sharey=True, squeeze=False)[0]
    for axes, title, (_, shares) in zip(panels, plain(table), table.items(), strict=True):
        bars = axes.barh(range(len(shown)), 100 * shares[shown], color="#3182bd")
        axes.bar_label(
            bars, [f"{s:.1%}" * (s >= 0.0005) for s in shares[shown]], padding=2, size="small"
        )
        axes.set(title=f"{title}: {shares.sum():.0%} in all", xlabel="% of variance")
        axes.margins(x=0.22)
    panels[0].set_yticks(range(len(shown)), shown)
    panels[0].set(ylabel="component", ylim=(len(shown) - 0.4, -0.6))
    return figure
