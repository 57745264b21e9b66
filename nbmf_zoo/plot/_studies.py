"""Pictures for a study: the effects of its covariates, and its rows and columns on two axes."""

from collections.abc import Sequence
from numbers import Integral

import numpy as np
import pandas as pd
from matplotlib.figure import Figure, FigureBase

from nbmf_zoo.core.fields import require_choice, require_number
from nbmf_zoo.core.figures import canvas
from nbmf_zoo.core.fonts import lettered
from nbmf_zoo.data import one_for_each
from nbmf_zoo.plot._components import caption, chosen, panel_grid
from nbmf_zoo.plot._heatmap import Groups, plain
from nbmf_zoo.results import Fit
from nbmf_zoo.results.telling import telling_labels

_SITES = "effects", "prevalence"
# The most inches across, and the most panels.
_WIDEST, _MOST_TERMS = 13, 12
_MARKERS = "os^Dv"
# Names closer than these shares of the picture's width and height would overlap.
_NAME_SIZE = 0.1, 0.025


def effects(
    fit: Fit,
    level: float | None = None,
    *,
    of: str | None = None,
    n: int = 40,
    figure: FigureBase | None = None,
) -> Figure:
    """Draw each term's effects on the columns or on the components, with calibrated intervals.

    An effect whose interval leaves out zero is dark. Of more than 12 terms, the first are drawn.

    Args:
        fit: A fit with `covariates` or `prevalence`.
        level: The probability of each central interval, by default 0.9.
        of: `"effects"`, or `"prevalence"` for the changes in the components' proportions. By
            default it is the first of these that the fit has.
        n: The most columns in a panel. It keeps those whose intervals lie furthest from zero.
        figure: A figure or subfigure to draw on.

    Examples:
        >>> import nbmf_zoo as nz
        >>> import matplotlib.pyplot as plt
        >>> import numpy as np
        >>> rng = np.random.default_rng(0)
        >>> dose = rng.normal(size=60)
        >>> X = rng.normal(np.outer(dose, [2, 0, -1, 0]))
        >>> fit = nz.fit(nz.models.GaussianFactor(1), X, covariates={"dose": dose}, progress=False)
        >>> figure = nz.plot.effects(fit)
        >>> figure.axes[0].get_title(), figure.axes[0].get_yticklabels()[-1].get_text()
        ('dose', '0')
        >>> plt.close(figure)
    """
    require_number("n", n, Integral, 1)
    only_prevalence = fit.state.means.keys() & {"effects", "prevalence"} == {"prevalence"}
    require_choice("of", of := of or _SITES[only_prevalence], _SITES)
    table, width, meaning = fit.summary(of, level=level), 3.2, "effect"
    if of == "prevalence":
        active = fit.state.active
        words = zip(fit.state.components[active], telling_labels(fit.state, active, 3), strict=True)
        table = table.filter(like="change").set_axis(table.columns[: table.shape[1] // 2], axis=1)
        table = table.rename({k: f"{k}: {', '.join(own)}" for k, own in words}, level="component")
        width, meaning = 4.8, "change in proportion"
    terms = table.index.unique("term")[:_MOST_TERMS]
    size = width, 0.9 + 0.16 * max(height := min(n, len(table.loc[terms[0]])), 6)
    figure, grid = panel_grid(figure, len(terms), int(_WIDEST / width), size, margin=(0, 0))
    for axes, term in zip(grid.flat, terms, strict=False):
        own = table.loc[term]
        lower, upper = (own.get(bound, own["mean"]) for bound in ("lower", "upper"))
        own = own.assign(lower=lower, upper=upper, clear=np.maximum(lower, -upper))
        own = own.nlargest(n, "clear").sort_values("mean")
        colours = np.where(own["clear"] > 0, "#08519c", "0.65").tolist()
        axes.axvline(0, color="0.3", linewidth=0.8)
        axes.hlines(range(height), own["lower"], own["upper"], colors=colours, linewidth=1.2)
        axes.scatter(own["mean"], range(height), 14, colours, zorder=3)
        axes.set_yticks(range(height), plain(own.index))
        axes.set(title=plain([term])[0], xlabel=meaning, ylim=(-0.7, height - 0.3))
        axes.tick_params(labelsize="small")
        axes.locator_params("x", nbins=4)
    return lettered(figure)


def biplot(
    fit: Fit,
    *,
    groups: Groups | None = None,
    components: Sequence[int] | None = None,
    n: int = 12,
    figure: FigureBase | None = None,
) -> Figure:
    """Draw the rows' scores on two components as points, and the columns' loadings as arrows.

    The arrows share one scale, at which the longest reaches about as far as the points do.

    Args:
        fit: The fit.
        groups: Each row's class, as in `Fit.compare`, by which the points are coloured.
        components: The two components to show, by default the first that are active.
        n: The most arrows. They are the longest whose names do not overlap.
        figure: A figure or subfigure to draw on.

    Examples:
        >>> import nbmf_zoo as nz
        >>> import matplotlib.pyplot as plt
        >>> X = nz.count_words(["goal goal team " * 8] * 3 + ["vote vote law " * 8] * 2)
        >>> fit = nz.fit(nz.models.GammaPoisson(2), X, "vb", progress=False)
        >>> figure = nz.plot.biplot(fit, groups=["sport"] * 3 + ["news"] * 2)
        >>> figure.axes[0].get_legend_handles_labels()[1]
        ['news', 'sport']
        >>> plt.close(figure)
    """
    require_number("n", n, Integral, 0)
    if len(shown := chosen(fit, components)[: None if components is not None else 2]) != 2:
        raise ValueError(
            f"A biplot needs two components, and has {len(shown)}. Name two as components, or use "
            "plot.loadings and plot.scores."
        )
    points, arrows = fit.scores.to_numpy()[:, shown], fit.loadings.to_numpy()[shown].T
    classes = pd.Series([None] * len(points))
    if groups is not None:
        classes = one_for_each(groups, fit.data, "row")
    found = classes.astype("category").cat.remove_unused_categories().cat
    codes, figure = found.codes.to_numpy(), canvas(figure, 7.5, 6)
    axes = figure.subplots()
    area = np.clip(3000 / len(points), 3, 24)
    axes.scatter(*points[codes < 0].T, area, "0.6", linewidths=0)
    for code, name in enumerate(plain(found.categories)):
        marker = _MARKERS[code // 10 % len(_MARKERS)]
        axes.scatter(*points[codes == code].T, area, marker=marker, label=name, linewidths=0)
    lengths = np.linalg.norm(arrows, axis=1)
    arrows *= 0.9 * np.linalg.norm(points, axis=1).max() / (lengths.max() or 1)
    room = np.ptp(np.r_[points, arrows, [[0, 0]]], axis=0) * _NAME_SIZE
    named: list[int] = []
    for j in np.argsort(-lengths, kind="stable"):
        if len(named) < n and not (abs(arrows[named] - arrows[j]) < room).all(axis=1).any():
            named.append(j)
    for tip, name in zip(arrows[named], plain(fit.data.columns[named]), strict=True):
        axes.annotate("", tip, (0, 0), arrowprops={"arrowstyle": "->", "color": "0.45"})
        axes.text(*tip, name, size="small", ha="center", va="top" if tip[1] < 0 else "bottom")
    axes.update_datalim(np.r_[1.1 * arrows[named], [[0, 0]]])
    axes.autoscale_view()
    across, up = ("component " + caption(fit, k).replace("\n", ", ") for k in shown)
    axes.set(xlabel=across, ylabel=up)
    if len(found.categories):
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return lettered(figure)
