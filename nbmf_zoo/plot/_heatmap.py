"""The parts that heat maps share: the colour scale, the labels and the order of the rows."""

from collections.abc import Collection, Hashable, Iterable
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.image import AxesImage
from matplotlib.ticker import MaxNLocator

from nbmf_zoo.data import is_unlabelled

# A class for each row, such as a list, an array or a pandas series of names.
Groups = Collection[Hashable]

MOST_LABELS = 140
MISSING_COLOUR = "#f2b880"

_LONGEST_LABEL = 28


def colours(*arrays: np.ndarray) -> dict[str, Any]:
    """Return the keywords of `imshow` that put all the arrays on one colour scale.

    Zero is white. The scale has two hues if any value is negative, and otherwise one.
    """
    values = np.concatenate([array[np.isfinite(array)] for array in arrays])
    top, signed = float(np.abs(values).max()), bool((values < 0).any())
    # A few very large values would leave all the others white.
    if top > 1 and (most := float(np.quantile(np.abs(values[values != 0]), 0.99))) < top / 2:
        top = most
    palette = plt.get_cmap("RdBu_r" if signed else "Blues")
    palette = palette.with_extremes(bad="0.6" if signed else MISSING_COLOUR)
    return {"cmap": palette, "vmin": -top if signed else 0, "vmax": top or 1}


def heatmap(axes: Axes, values: np.ndarray, scale: dict[str, Any]) -> AxesImage:
    """Draw a matrix on the `scale` that `colours` gave, and return the image for a colour bar."""
    # Matplotlib's smoothing would blend neighbouring components, so `shrunk` averages a long side.
    return axes.imshow(
        shrunk(shrunk(values).T).T,
        aspect="auto",
        interpolation="nearest",
        extent=(-0.5, values.shape[1] - 0.5, values.shape[0] - 0.5, -0.5),
        **scale,
    )


def label(axis: Axis, labels: pd.Index, order: np.ndarray, title: str, most: int) -> None:
    """Give an axis its title, and the `labels` in this `order` if there are at most `most`.

    A longer axis gets no ticks, unless it is unlabelled and unsorted, when it is numbered.
    """
    if len(order) <= most:
        size = "small" if len(order) <= 30 else "xx-small"
        turned = axis.axis_name == "x" and not is_unlabelled(labels)  # type: ignore[attr-defined]
        axis.set_ticks(range(len(order)), plain(labels[order]), size=size, rotation=90 * turned)
    elif is_unlabelled(labels) and np.array_equal(order, np.arange(len(labels))):
        axis.set_major_locator(MaxNLocator(integer=True))
    else:
        axis.set_ticks([])
    axis.set_label_text(title)


def plain(labels: Iterable[object]) -> list[str]:
    """Return the labels shortened to fit, and escaped so that Matplotlib sees no mathematics."""
    texts = [str(text) for text in labels]
    short = [t if len(t) <= _LONGEST_LABEL else t[: _LONGEST_LABEL - 1] + "…" for t in texts]
    return [text.replace("$", r"\$") for text in short]


def grouped(weights: np.ndarray) -> np.ndarray:
    """Return the order that sorts rows by their strongest component, and then by its strength."""
    weights = np.abs(weights)
    return np.lexsort((-weights.max(axis=1), weights.argmax(axis=1)))


def shrunk(values: np.ndarray, most: int = 700) -> np.ndarray:
    """Return `values` with at most `most` rows, by averaging neighbours and ignoring NaN."""
    if len(values) <= most:
        return values
    starts, known = np.linspace(0, len(values), most, endpoint=False).astype(int), ~np.isnan(values)
    counts = np.add.reduceat(known, starts, dtype=int)
    sums = np.add.reduceat(np.where(known, values, 0), starts)
    return np.where(counts > 0, sums / np.maximum(counts, 1), np.nan)
