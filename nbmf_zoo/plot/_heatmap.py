"""A labelled matrix as colours."""

from collections.abc import Iterable
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import MaxNLocator

from nbmf_zoo.data import is_unlabelled

MOST_LABELS = 140
MISSING_COLOUR = "#f2b880"

_LONGEST_LABEL = 28


def colours(*arrays: np.ndarray) -> dict[str, Any]:
    """One scale for all the arrays: from white at zero, and in two hues if there are two signs."""
    values = np.concatenate([array[np.isfinite(array)] for array in arrays])
    top, signed = float(np.abs(values).max()), bool((values < 0).any())
    # A few very large values would leave all the others white.
    if top > 1 and (most := float(np.quantile(np.abs(values[values != 0]), 0.99))) < top / 2:
        top = most
    palette = plt.get_cmap("RdBu_r" if signed else "Blues")
    palette = palette.with_extremes(bad="0.6" if signed else MISSING_COLOUR)
    return {"cmap": palette, "vmin": -top if signed else 0, "vmax": top or 1}


def heatmap(axes: Axes, values: np.ndarray, scale: dict[str, Any]) -> Any:
    # Smoothing would blend neighbouring components, so only a long side is averaged, and by hand.
    return axes.imshow(
        shrunk(shrunk(values).T).T,
        aspect="auto",
        interpolation="nearest",
        extent=(-0.5, values.shape[1] - 0.5, values.shape[0] - 0.5, -0.5),
        **scale,
    )


def label(axis: Axis, labels: pd.Index, order: np.ndarray, title: str, most: int) -> None:
    """Every label if there is room, and otherwise none."""
    if len(order) <= most:
        size = "small" if len(order) <= 30 else "xx-small"
        turned = axis.axis_name == "x" and not is_unlabelled(labels)  # type: ignore[attr-defined]
        axis.set_ticks(range(len(order)), plain(labels[order]), size=size, rotation=90 * turned)
    elif is_unlabelled(labels) and np.array_equal(order, np.arange(len(labels))):
        axis.set_major_locator(MaxNLocator(integer=True))
    else:
        axis.set_ticks([])
    axis.set_label_text(title)


def plain(labels: Iterable[Any]) -> list[str]:
    """Labels short enough to fit, which Matplotlib will not take for mathematics."""
    texts = [str(text) for text in labels]
    short = [t if len(t) <= _LONGEST_LABEL else t[: _LONGEST_LABEL - 1] + "…" for t in texts]
    return [text.replace("$", r"\$") for text in short]


def grouped(weights: np.ndarray) -> np.ndarray:
    """An order of the rows of `weights`: by their strongest component, then by its strength."""
    weights = np.abs(weights)
    return np.lexsort((-weights.max(axis=1), weights.argmax(axis=1)))


def shrunk(values: np.ndarray, most: int = 700) -> np.ndarray:
    """At most `most` rows, neighbours being averaged."""
    if len(values) <= most:
        return values
    starts, known = np.linspace(0, len(values), most, endpoint=False).astype(int), ~np.isnan(values)
    counts = np.add.reduceat(known, starts, dtype=int)
    sums = np.add.reduceat(np.where(known, values, 0), starts)
    return np.where(counts > 0, sums / np.maximum(counts, 1), np.nan)
