"""Predictive checks, which compare the data with matrices simulated from the model."""

import numpy as np
from matplotlib.figure import Figure, FigureBase

from nbmf_zoo.core.figures import canvas
from nbmf_zoo.core.fonts import lettered
from nbmf_zoo.draws.prior import prior_of
from nbmf_zoo.results import Fit
from nbmf_zoo.results.simulating import LEVELS, simulated_bands

_PRIOR_DRAWS = 100


def predictive_check(fit: Fit, *, prior: bool = False, figure: FigureBase | None = None) -> Figure:
    """Draw summaries of the data, each with the band that holds 90% of those of simulated data.

    Each panel shows the quantiles of a summary: the rows' means, the columns' means, and the
    correlations between columns. Counts add each column's share of zeros and its variance over its
    mean, and real values add the cells. A line that leaves its band shows what the model misses.
    Of a matrix of more than 200,000 cells, an even sample of the rows is used.

    Args:
        fit: The fit.
        prior: Whether to simulate from the prior, and not from the posterior.
        figure: A figure or subfigure to draw on.

    Examples:
        >>> import nbmf_zoo as nz
        >>> import matplotlib.pyplot as plt
        >>> X = nz.count_words(["goal goal team " * 8] * 3 + ["vote vote law " * 8] * 2)
        >>> fit = nz.fit(nz.models.GammaPoisson(2), X, "vb", progress=False)
        >>> figure = nz.plot.predictive_check(fit)
        >>> [axes.get_title() for axes in figure.axes[:3]]
        ['row means', 'column means', 'column correlations']
        >>> plt.close(figure)
    """
    bands = simulated_bands(prior_of(fit.state, _PRIOR_DRAWS) if prior else fit.state)
    drawn, kind = canvas(figure, 0.3 + 2.7 * len(bands), 3), fit.model.support.name
    for axes, (name, curves) in zip(drawn.subplots(1, len(bands)), bands.items(), strict=True):
        line, band = curves[0], curves[1:]
        axes.fill_between(
            LEVELS,
            *band,
            color="#9ecae1",
            linewidth=0,
            label=f"90% of simulations from the {'prior' if prior else 'fit'}",
        )
        axes.plot(LEVELS, line, color="#a63603", linewidth=1.2, label="data")
        axes.set(title=name, xlabel="quantile")
        if (
            kind != "binary"
            and band.min() >= 0
            and max(band.max(), line.max()) > 30 * (np.median(line) + 1)
        ):
            axes.set_yscale("symlog")
    drawn.legend(
        *axes.get_legend_handles_labels(), loc="outside upper right", ncols=2, frameon=False
    )
    return lettered(drawn)
