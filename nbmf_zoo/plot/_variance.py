"""Bars for the share of each view's variance that each component explains."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure, FigureBase

from nbmf_zoo.core.figures import canvas
from nbmf_zoo.core.fonts import lettered
from nbmf_zoo.plot._components import chosen, marked_numbers
from nbmf_zoo.plot._heatmap import plain
from nbmf_zoo.results import Fit


def variance_explained(
    fit: Fit, *, components: Sequence[int] | None = None, figure: FigureBase | None = None
) -> Figure:
    """Draw `fit.variance_explained()`, a panel per view. A shared component has a bar in several.

    Args:
        fit: A fit of Gaussian factors.
        components: The components to show. By default they are the active ones, and any other that
            explains 1% of a view.
        figure: A figure or subfigure to draw on.

    Examples:
        >>> import nbmf_zoo as nz
        >>> import matplotlib.pyplot as plt
        >>> import numpy as np
        >>> rng = np.random.default_rng(0)
        >>> signal = np.outer(rng.normal(size=30), [1, 2, -1, 1])
        >>> X = {"rna": rng.normal(signal, 0.3), "adt": rng.normal(-signal, 0.3)}
        >>> View = nz.models.View
        >>> views = {"rna": View("cell", "gene"), "adt": View("cell", "protein")}
        >>> fit = nz.fit(nz.models.Collective(2, views), X, "vb", progress=False)
        >>> figure = nz.plot.variance_explained(fit)
        >>> [axes.get_title().partition(":")[0] for axes in figure.axes]
        ['rna', 'adt']
        >>> plt.close(figure)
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
    names, meaning = marked_numbers(fit, shown)
    panels[0].set_yticks(range(len(shown)), names[shown])
    panels[0].set(ylabel=meaning, ylim=(len(shown) - 0.4, -0.6))
    return lettered(figure)
