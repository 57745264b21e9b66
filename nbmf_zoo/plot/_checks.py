"""Predictive checks, which compare the data with matrices simulated from the model."""

import numpy as np
from matplotlib.figure import Figure, FigureBase

from nbmf_zoo.core.figures import canvas
from nbmf_zoo.core.fonts import lettered
from nbmf_zoo.core.keys import root_key
from nbmf_zoo.data import require_room_for
from nbmf_zoo.results import Fit, prior_of

_SIMULATIONS = 100
_MOST_COLUMNS = 200
_LEVELS = np.linspace(0, 1, 101)


def predictive_check(fit: Fit, *, prior: bool = False, figure: FigureBase | None = None) -> Figure:
    """Draw summaries of the data, each with the band that holds 90% of those of simulated data.

    Each panel shows the quantiles of a summary: the rows' means, the columns' means, and the
    correlations between columns. Counts add each column's share of zeros and its variance over its
    mean, and real values add the cells. A line that leaves its band shows what the model misses.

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
    require_room_for((8 * len(fit.data), fit.data.shape[1]))
    values, kind = np.asarray(fit.data, float), fit.model.support.name
    source = prior_of(fit, _SIMULATIONS) if prior else fit._posterior
    matrices = source.simulations(fit.model, root_key(fit.settings["seed"], stream=4), _SIMULATIONS)
    simulated = [
        _summaries(np.ma.array(one, float, mask=np.isnan(values)), kind) for one in matrices
    ]
    observed = _summaries(np.ma.masked_invalid(values), kind)
    drawn = canvas(figure, 0.3 + 2.7 * len(observed), 3)
    for axes, (name, line) in zip(drawn.subplots(1, len(observed)), observed.items(), strict=True):
        band = np.quantile([one[name] for one in simulated], [0.05, 0.95], axis=0)
        axes.fill_between(
            _LEVELS,
            *band,
            color="#9ecae1",
            linewidth=0,
            label=f"90% of simulations from the {'prior' if prior else 'fit'}",
        )
        axes.plot(_LEVELS, line, color="#a63603", linewidth=1.2, label="data")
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


def _summaries(values: np.ma.MaskedArray, kind: str) -> dict[str, np.ndarray]:
    """Return the percentiles of each summary of a matrix, by the title of its panel.

    `kind` is the name of the model's support. The correlations use at most 200 columns.
    """
    some = values[:, :: -(-values.shape[1] // _MOST_COLUMNS)]
    standard = np.ma.filled((some - some.mean(axis=0)) / some.std(axis=0), 0)
    seen = (~np.ma.getmaskarray(some)).astype(float)
    correlations = (standard.T @ standard / np.maximum(seen.T @ seen, 1))[
        np.triu_indices(some.shape[1], 1)
    ]
    found = {
        "row means": values.mean(axis=1),
        "column means": values.mean(axis=0),
        "column correlations": correlations,
    }
    if kind == "count":
        found["columns' share of zeros"] = (values == 0).mean(axis=0)
        found["columns' variance / mean"] = values.var(axis=0) / values.mean(axis=0)
    elif kind != "binary":
        found["cells"] = values
    known = {name: np.ma.compressed(part) for name, part in found.items()}
    return {name: np.quantile(part if part.size else [0], _LEVELS) for name, part in known.items()}
