"""Writing results as tables and as text."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from nbmf_zoo.calibration.intervals import bounds, can_calibrate
from nbmf_zoo.cli._wording import in_flags
from nbmf_zoo.inference.base.stochastic import STREAMING
from nbmf_zoo.results import Fit
from nbmf_zoo.results.findings import Finding, overall

_ROWS_PRINTED, _MOST_SCORES = 12, 2**20
_FIELDS = ["site", "of", "label", "mean", "lower", "upper"]


def write_table(table: pd.DataFrame, path: Path) -> None:
    """Write a table as a CSV file in UTF-8.

    Text beyond ASCII gets a byte-order mark, without which Excel would garble it.
    """
    text = as_csv(table)
    path.write_text(text, "utf-8" if text.isascii() else "utf-8-sig", newline="")


def as_csv(table: pd.DataFrame) -> str:
    """Return a table as CSV text in which a spreadsheet will run no label or cell as a formula."""
    inert = table.map(_inert) if (table.dtypes.map(lambda d: d.kind) == "O").any() else table
    labelled = inert.rename(index=_inert, columns=_inert)
    return labelled.to_csv(float_format="%.7g", lineterminator="\n")


def intervals(fit: Fit, shown: np.ndarray) -> pd.DataFrame:
    """Return a line for each loading, score and effect that has a calibrated 90% interval."""
    state, parts, sites = fit.state, [], ["loadings", "scores", "effects"]
    if state.method == STREAMING and state.means["scores"].size > _MOST_SCORES:
        sites.remove("scores")
        warnings.warn(
            "intervals.csv leaves out the scores, which are too many. Fit.interval has them.",
            stacklevel=1,
        )
    for site in sites if state.uncertainty != "none" else ():
        if site in state.means and np.ptp(bounds(state, site, [0.05, 0.95]), axis=0).any():
            lower, upper = fit.interval(site=site, calibrated=can_calibrate(state))
            found = [getattr(fit, site), lower, upper]
            if site != "effects":
                found = [one.isel(component=shown).transpose("component", ...) for one in found]
            first, second = (found[0].indexes[dim].to_flat_index() for dim in found[0].dims)
            labels = [site] * found[0].size, first.repeat(len(second)), np.tile(second, len(first))
            parts.append(
                pd.DataFrame(dict(zip(_FIELDS, [*labels, *map(np.ravel, found)], strict=True)))
            )
    return (pd.concat(parts) if parts else pd.DataFrame(columns=_FIELDS)).set_index("site")


def describe(fit: Fit) -> str:
    """Return the text that is printed after a fit: its description and its first components."""
    summary = fit.summary()
    shown = summary.drop(columns=["share_5%", "share_95%"], errors="ignore").head(_ROWS_PRINTED)
    table = shown.to_string(float_format=lambda value: f"{value:.3g}", max_colwidth=50)
    more = len(summary) - len(shown)
    return f"{in_flags(repr(fit))}\n\n{table}" + (f"\n... and {more} more" if more else "")


def describe_checks(findings: list[Finding]) -> str:
    """Return the verdict on a fit's checks, and the findings that `describe` has not yet given."""
    lines = [f"{check}: {outcome}. {text}" for check, outcome, text in findings[2:]]
    return in_flags("\n".join([*lines, overall(findings)[1]]))


def _inert(value: object) -> object:
    """Put an apostrophe before text that a spreadsheet would take for a formula."""
    is_formula = isinstance(value, str) and value.lstrip(" ").startswith(tuple("=+-@\t\r"))
    return f"'{value}" if is_formula else value
