"""The picture of a comparison of ranks."""

import pandas as pd
from matplotlib.figure import Figure, FigureBase

from nbmf_zoo.core.figures import canvas


def draw(
    table: pd.DataFrame, best: int, simplest: int, unit: str, figure: FigureBase | None
) -> Figure:
    """Draw the scores of a `RankChoice` against the rank, and return the figure.

    Poor low ranks stretch the scale until the error bars vanish, so a second panel shows only the
    ranks from `simplest` on, where there are several.
    """
    close = table.loc[simplest:]
    parts = [table, close] if 1 < len(close) < len(table) else [table]
    drawn = canvas(figure, 5 * len(parts), 3.6)
    panels = drawn.subplots(1, len(parts), squeeze=False)[0]
    for axes, part in zip(panels, parts, strict=True):
        top, error = table.loc[best, ["score", "standard_error"]]
        axes.axhspan(top - error, top, color="#deebf7", label="one standard error")
        axes.errorbar(
            part.index,
            part["score"],
            part["standard_error"],
            marker="o",
            markersize=4,
            capsize=3,
            color="#08519c",
        )
        axes.axvline(simplest, color="#e6550d", linestyle=":", label=f"simplest: {simplest}")
        axes.plot(best, top, "*", color="#e6550d", markersize=12, zorder=3, label=f"best: {best}")
        if "trusted" in part and not part["trusted"].all():
            axes.plot(part["score"][~part["trusted"]], "kx", markersize=10, label="not trusted")
        axes.set(xlabel="rank", xticks=part.index)
    panels[0].set_ylabel(unit)
    panels[0].legend(frameon=False)
    return drawn
