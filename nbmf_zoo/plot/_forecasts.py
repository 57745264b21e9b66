"""Pictures of what a time series will do: the forecast's fan, and each component's season."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure, FigureBase

from nbmf_zoo.core.fonts import lettered
from nbmf_zoo.data import as_times, select
from nbmf_zoo.encoded.calendar import Calendar
from nbmf_zoo.models import TemporalNMF
from nbmf_zoo.plot._components import caption, chosen, panel_grid
from nbmf_zoo.plot._heatmap import plain
from nbmf_zoo.results import Fit

_MOST_COLUMNS = 6
# The levels of the fan's bands, the widest first, and their colours.
_BANDS = {0.9: "#c6dbef", 0.5: "#6baed6"}
# The picture has at most this many steps of the past for each step ahead, and at least 24.
_PAST = 4


def forecast(
    fit: Fit, steps: int = 12, *, columns: object = None, figure: FigureBase | None = None
) -> Figure:
    """Draw the last values of some columns, and their forecasts with 50% and 90% intervals.

    Args:
        fit: A fit of `TemporalNMF` that holds its data, and has intervals for its forecast.
        steps: How far to look.
        columns: The columns to show, by default the six with the largest forecasts.
        figure: A figure or subfigure to draw on.

    Examples:
        >>> import nbmf_zoo as nz
        >>> import matplotlib.pyplot as plt
        >>> import numpy as np
        >>> X = np.random.default_rng(0).poisson(np.outer([20, 80, 50, 30] * 10, [1, 2, 3]))
        >>> figure = nz.plot.forecast(nz.fit(nz.models.TemporalNMF(1), X, progress=False), 4)
        >>> figure.axes[0].get_legend_handles_labels()[1]
        ['data', 'forecast', '90%', '50%']
        >>> plt.close(figure)
    """
    fans, X = [fit.forecast(steps, level) for level in _BANDS], fit.data
    mean, past = fans[0].to_numpy(), X[-max(_PAST * steps, 24) :]
    largest = np.argsort(-mean.sum(axis=0), kind="stable")[:_MOST_COLUMNS]
    shown = largest if columns is None else select(X, columns, "column")
    times = as_times(past.rows.append(fans[0].indexes["row"]))
    x = len(X) + np.arange(-len(past), steps) if times is None else times.to_numpy()
    drawn, grid = panel_grid(figure, len(shown), 2, (4.5, 2), (0.3, 0.6))
    for axes, j, name in zip(grid.flat, shown, plain(X.columns[shown]), strict=False):
        axes.plot(
            x[:-steps],
            np.asarray(past[:, [j]], float),
            ".-",
            color="0.25",
            lw=0.8,
            ms=3,
            label="data",
        )
        axes.plot(x[-steps:], mean[:, j], ".-", color="#08519c", lw=1, ms=3, label="forecast")
        for fan, (level, colour) in zip(fans, _BANDS.items(), strict=True):
            bounds = fan.lower[:, j], fan.upper[:, j]
            axes.fill_between(x[-steps:], *bounds, color=colour, label=f"{level:.0%}")
        axes.set_title(name, loc="left", size="medium")
        axes.tick_params("x", labelsize="small", labelrotation=30)
    drawn.legend(
        *grid.flat[0].get_legend_handles_labels(), loc="outside upper right", ncols=4, frameon=False
    )
    return lettered(drawn)


def seasons(
    fit: Fit, *, components: Sequence[int] | None = None, figure: FigureBase | None = None
) -> Figure:
    """Draw the factor by which the season multiplies each component, in a panel for each period.

    Args:
        fit: A fit of `TemporalNMF` that has a season.
        components: The components to show, by default the active ones.
        figure: A figure or subfigure to draw on.

    Examples:
        >>> import nbmf_zoo as nz
        >>> import matplotlib.pyplot as plt
        >>> import numpy as np
        >>> X = np.random.default_rng(0).poisson(np.outer([20, 80, 50, 30] * 10, [1, 2, 3]))
        >>> figure = nz.plot.seasons(nz.fit(nz.models.TemporalNMF(1), X, progress=False))
        >>> int(figure.axes[0].lines[0].get_ydata().argmax())
        1
        >>> plt.close(figure)
    """
    if not (isinstance(fit.model, TemporalNMF) and fit.model.season):
        raise ValueError("This fit has no season. For one, use TemporalNMF(season=period).")
    shown, whole = chosen(fit, components), Calendar(fit.model.calendar.periods)
    drawn, grid = panel_grid(figure, len(whole.periods), 1, (9, 2.8), (0, 0.3))
    for axes, period in zip(grid.flat, whole.periods, strict=True):
        steps, own = np.arange(round(period)), whole.waves[0] == period
        factors = np.exp(whole.basis(steps, 1)[:, own] @ fit.means["seasonal"].to_numpy()[own])
        for k in shown:
            axes.plot(steps, factors[:, k], ".-", label=caption(fit, k).replace("\n", " "))
        axes.axhline(1, color="0.7", linewidth=0.6)
        first = plain(fit.data.rows[:1])[0]
        axes.set(xlabel=f"step in a cycle of {period:g}, where 0 is {first}", ylabel="factor")
    grid.flat[0].legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return lettered(drawn)
