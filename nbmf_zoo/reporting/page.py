"""Writing a fit as one web page, with its pictures embedded. The template is `page.html`."""

import warnings
from importlib.resources import files
from typing import Any

import jinja2

from nbmf_zoo import __version__, plot
from nbmf_zoo.calibration.origins import can_calibrate
from nbmf_zoo.draws.notes import caveats
from nbmf_zoo.reporting.pictures import Pictures, of_columns, of_rows, prevalence
from nbmf_zoo.results import CollectiveFit, Fit
from nbmf_zoo.results.findings import STABLE, overall
from nbmf_zoo.results.simulating import checked_rows
from nbmf_zoo.results.summary import extent, listed_components
from nbmf_zoo.results.tables import leading, showing
from nbmf_zoo.results.telling import described, telling_labels
from nbmf_zoo.selection import can_simulate, findings

_LEADING = 6
# The page says so if the inactive components hold this share of the scores.
_NOTABLE = 0.05


def report(fit: Fit, *, checks: bool = True) -> str:
    """Return the text of a self-contained HTML page that describes a fit.

    The page says whether the fit can be trusted, by the checks of `assess`. It then shows the
    components, the rows' memberships, where the data came from, and the code that repeats the fit.
    A `CollectiveFit` gets a section for each view.

    Args:
        fit: The fit.
        checks: Whether to measure the held-out error and to make the predictive check, which take a
            short second fit and some simulations.

    Examples:
        >>> import nbmf_zoo as nz
        >>> X = nz.count_words(["goal goal team " * 8] * 3 + ["vote vote law " * 8] * 2)
        >>> fit = nz.fit(nz.models.GammaPoisson(2), X, "vb", progress=False)
        >>> page = nz.report(fit)
        >>> "GammaPoisson fitted by vb" in page, "data:image/png" in page
        (True, True)
    """
    return page_of(fit, Pictures(), checks)


def page_of(fit: Fit, pictures: Pictures, checks: bool) -> str:
    """Return the text of `report`, with pictures that the caller may also want as files."""
    template = files("nbmf_zoo.reporting").joinpath("page.html").read_text("utf-8")
    views = {n: fit.view(n) for n in fit.data} if isinstance(fit, CollectiveFit) else {"": fit}
    found = findings(fit.state, checks)
    with warnings.catch_warnings():
        # A picture's font may lack a label's letters. The tables have them.
        warnings.filterwarnings(
            "ignore", "Glyph|No installed font|Matplotlib currently does not support"
        )
        simulated = bool(fit.state.assessed)
        sections = {name: _section(view, pictures, simulated) for name, view in views.items()}
        overview = pictures.url(plot.variance_explained, fit) if len(views) > 1 else None
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    return environment.from_string(template).render(
        fit=fit,
        extent=extent(fit.state),
        history=fit.state.history,
        caveats=caveats(fit.state),
        findings=found,
        verdict=overall(found),
        stable=STABLE,
        sections=sections,
        overview=overview,
        version=__version__,
    )


def _section(fit: Fit, pictures: Pictures, simulated: bool) -> dict[str, Any]:
    """Return the template's values for one matrix: its components and its pictures."""
    state, table, scores = fit.state, fit.summary(), fit.scores.to_numpy()
    weights = showing(state)[1]

    def leading_rows(k: int) -> list[str]:
        return described(fit.data.rows, weights[:, k], leading(weights[:, k], _LEADING))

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
            state.active,
            table.iterrows(),
            telling_labels(state, state.active, _LEADING),
            strict=True,
        )
    ]
    are_amounts = scores.min() >= 0 and scores.any()
    left_out = 1 - scores[:, state.active].sum() / scores.sum() if are_amounts else 0
    rows, simulated = len(checked_rows(fit.data.shape)), simulated and can_simulate(state)
    is_series = fit.model.holdout_unit == "steps"
    return {
        "components": components,
        "left_out": left_out if left_out >= _NOTABLE else None,
        "named_inactive": len(listed_components(state)) - fit.active_rank if fit.active_rank else 0,
        "loadings": pictures.url(of_columns(fit), fit),
        "scores": pictures.url(of_rows(fit), fit),
        "forecast": pictures.url(plot.forecast, fit)
        if is_series and can_calibrate(state)
        else None,
        "seasons": pictures.url(plot.seasons, fit) if "seasonal" in state.means else None,
        "effects": pictures.url(plot.effects, fit) if "effects" in state.means else None,
        "prevalence": pictures.url(prevalence, fit) if "prevalence" in state.means else None,
        "reconstruction": pictures.url(plot.reconstruction, fit) if state.has_cells else None,
        "simulations": pictures.url(plot.predictive_check, fit) if simulated else None,
        "simulated_rows": rows if rows < len(fit.data) else None,
    }
