"""Writing a fit as one web page, with its pictures embedded. The template is `page.html`."""

import base64
import io
import warnings
from collections.abc import Callable
from importlib.resources import files
from typing import Any

import jinja2
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

from nbmf_zoo import __version__, plot
from nbmf_zoo.data import Stream
from nbmf_zoo.results import CollectiveFit, Fit, described

_MOST_LINES = 2000
_LEADING = 6
_DOTS_PER_INCH = 130


def report(fit: Fit) -> str:
    """Return the text of a self-contained HTML page that describes a fit.

    The page gives the verdict on convergence, the error against a baseline, the components and the
    rows' memberships. A `CollectiveFit` gets a section for each view.

    Examples:
        >>> import nbmf_zoo as nz
        >>> X = nz.count_words(["goal goal team " * 8] * 3 + ["vote vote law " * 8] * 2)
        >>> fit = nz.fit(nz.models.GammaPoisson(2), X, "vb", progress=False)
        >>> page = nz.report(fit)
        >>> "GammaPoisson fitted by vb" in page, "data:image/png" in page
        (True, True)
    """
    return page_of(fit, Pictures())


class Pictures:
    """Draws pictures as PNG files, and each only once."""

    def __init__(self) -> None:
        self._drawn: dict[tuple[Callable, int], tuple[Fit, bytes]] = {}

    def png(self, draw: Callable[[Fit], Figure], fit: Fit) -> bytes:
        if (draw, id(fit)) not in self._drawn:
            figure, stream = draw(fit), io.BytesIO()
            figure.savefig(stream, format="png", dpi=_DOTS_PER_INCH)
            plt.close(figure)
            # The fit is held, so that no other object can take its id.
            self._drawn[draw, id(fit)] = fit, stream.getvalue()
        return self._drawn[draw, id(fit)][1]

    def url(self, draw: Callable[[Fit], Figure], fit: Fit) -> str:
        return f"data:image/png;base64,{base64.b64encode(self.png(draw, fit)).decode()}"


def page_of(fit: Fit, pictures: Pictures) -> str:
    """Return the text of `report`, with pictures that the caller may also want as files."""
    template = files("nbmf_zoo.reporting").joinpath("page.html").read_text("utf-8")
    views = (
        {name: fit.view(name) for name in fit.data} if isinstance(fit, CollectiveFit) else {"": fit}
    )
    with warnings.catch_warnings():
        # A picture's font may lack a label's letters. The tables have them.
        warnings.filterwarnings(
            "ignore", "Glyph|No installed font|Matplotlib currently does not support"
        )
        sections = {name: _section(view, pictures) for name, view in views.items()}
        overview = pictures.url(plot.variance_explained, fit) if len(views) > 1 else None
    page = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined).from_string(
        template
    )
    title = repr(fit).partition("\n")[0]
    return page.render(
        fit=fit, title=title, sections=sections, overview=overview, version=__version__
    )


def _section(fit: Fit, pictures: Pictures) -> dict[str, Any]:
    """Return the template's values for one matrix: its components, errors and pictures."""
    table, scores, loadings = fit.summary(), fit.scores.to_numpy(), fit.loadings.to_numpy()

    def leading_rows(k: int) -> list[str]:
        order = np.argsort(-np.abs(scores[:, k]), kind="stable")[:_LEADING]
        return described(fit.data.rows, scores[:, k], order)

    components = [
        {
            "number": name,
            "share": line["share"],
            "stability": line.get("stability"),
            "r_hat": line.get("r_hat"),
            "columns": columns,
            "rows": leading_rows(k),
        }
        for k, (name, line), columns in zip(
            fit._active, table.iterrows(), fit._telling(fit._active, _LEADING), strict=True
        )
    ]
    of_rows: Any = (
        plot.scores
        if (scores < 0).any() or fit.model.support.name == "binary"
        else plot.memberships
    )
    has_cells = not isinstance(fit.data, Stream) or fit.data._read is not None
    return {
        "components": components,
        "errors": _errors(fit) if has_cells else None,
        "loadings": pictures.url(
            plot.loadings if loadings.shape[1] <= 300 or loadings.min() < 0 else _top_columns, fit
        ),
        "scores": pictures.url(
            plot.activations if fit.model.holdout_unit == "steps" else of_rows, fit
        ),
        "reconstruction": pictures.url(plot.reconstruction, fit) if has_cells else None,
    }


def _top_columns(fit: Fit) -> Figure:
    """Draw loadings that have many columns: as top words for counts, and otherwise in full."""
    return (plot.top_words if fit.model.support.name == "count" else plot.loadings)(fit)


def _errors(fit: Fit) -> dict[str, Any] | None:
    """Return the root mean squared errors of the fit and of a baseline, the columns' means.

    They are taken over the observed cells of an even sample of the rows and columns. The result is
    `None` if the sample has no observed cell.
    """
    rows, columns = (
        np.unique(np.linspace(0, n - 1, min(n, _MOST_LINES)).astype(int)) for n in fit.data.shape
    )
    values = np.asarray(fit.data[rows, columns], float)
    if not (seen := ~np.isnan(values)).any():
        return None
    means = np.nansum(values, axis=0) / np.maximum(seen.sum(axis=0), 1)
    own, baseline = (
        np.sqrt(np.nanmean((values - guess) ** 2))
        for guess in (fit._predict_at(rows, columns), means)
    )
    return {
        "own": own,
        "baseline": baseline,
        "cells": int(seen.sum()),
        "gain": 1 - (own / baseline) ** 2 if baseline else 0,
    }
