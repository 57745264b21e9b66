"""The pictures of a report, which all show the same components."""

import base64
import io
from collections.abc import Callable

import matplotlib.pyplot as plt
from matplotlib.figure import Figure

from nbmf_zoo import plot
from nbmf_zoo.results import Fit

_DOTS_PER_INCH = 130
_MOST_COLUMNS = 300

Drawing = Callable[[Fit], Figure]


class Pictures:
    """Draws pictures as PNG files, and each only once."""

    def __init__(self) -> None:
        self._drawn: dict[tuple[Drawing, int], tuple[Fit, bytes]] = {}

    def png(self, draw: Drawing, fit: Fit) -> bytes:
        if (draw, id(fit)) not in self._drawn:
            figure, stream = draw(fit), io.BytesIO()
            figure.savefig(stream, format="png", dpi=_DOTS_PER_INCH)
            plt.close(figure)
            # The fit is held, so that no other object can take its id.
            self._drawn[draw, id(fit)] = fit, stream.getvalue()
        return self._drawn[draw, id(fit)][1]

    def url(self, draw: Drawing, fit: Fit) -> str:
        return f"data:image/png;base64,{base64.b64encode(self.png(draw, fit)).decode()}"


def active_scores(fit: Fit) -> Figure:
    """Draw the scores as a heat map, without the inactive components that `plot.scores` may add."""
    return plot.scores(fit, components=fit.state.components[fit.state.active].tolist() or None)


def prevalence(fit: Fit) -> Figure:
    return plot.effects(fit, of="prevalence")


def of_columns(fit: Fit) -> Drawing:
    """Return how to draw the loadings: as top words if they are many counts, and else in full."""
    many = fit.data.shape[1] > _MOST_COLUMNS and fit.loadings.min() >= 0
    return plot.top_words if many and fit.model.support.name == "count" else plot.loadings


def of_rows(fit: Fit) -> Drawing:
    """Return how to draw the scores: over time, as bars of shares, or as a heat map."""
    if fit.model.holdout_unit == "steps":
        return plot.activations
    if fit.scores.min() < 0 or fit.model.support.name == "binary":
        return active_scores
    return _active_memberships


def _active_memberships(fit: Fit) -> Figure:
    return plot.memberships(
        fit, components=fit.state.components[fit.state.active[:18]].tolist() or None
    )
