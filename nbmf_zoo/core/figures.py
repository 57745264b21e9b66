"""The figure that a picture is drawn on."""

from typing import Any

import matplotlib.pyplot as plt
from matplotlib.figure import FigureBase


def canvas(figure: FigureBase | None, width: float, height: float) -> Any:
    """Return `figure`, or if that is `None`, a new figure of this size in inches."""
    if figure is None:
        figure = plt.figure(figsize=(width, height), layout="constrained")
        # Otherwise a notebook would show it twice: as pyplot's own, and as the value returned.
        if "inline" in plt.get_backend():
            plt.close(figure)
    return figure
