"""A fit as a notebook shows it: a compact form of the report, which computes nothing new."""

from collections.abc import Mapping
from html import escape

from nbmf_zoo.draws.notes import caveats
from nbmf_zoo.draws.state import FitState
from nbmf_zoo.results.findings import DOUBT, PASSED, UNCHECKED, Finding, overall, own_findings
from nbmf_zoo.results.summary import components, title

# These colours can be read on a light theme and on a dark one.
_COLOURS = {PASSED: "#2c8a4b", DOUBT: "#c77700", UNCHECKED: "#7a8591"}
_NOT_YET = Finding(
    "Held-out error, predictive check",
    UNCHECKED,
    "nz.assess(fit) and nz.report(fit) make these checks, which take a short second fit.",
)


def as_html(state: FitState) -> str:
    """Return the fit's title, its checks, its components, and how it was made."""
    findings = own_findings(state, measuring=False) + (
        [Finding(*one) for one in state.assessed] or [_NOT_YET]
    )
    outcome, sentence = overall(findings)
    checks = "".join(
        f'<li>{escape(check)}: <strong style="color: {_COLOURS[own]}">{own}.</strong> '
        f"{escape(text)}</li>"
        for check, own, text in findings
    )
    table = components(state, measuring=False).to_html(
        float_format="{:.3g}".format, max_rows=20, border=0
    )
    return (
        f"<div><p><strong>{escape(title(state))}</strong></p>"
        f'<div style="border-left: 4px solid {_COLOURS[outcome]}; padding-left: 0.7em">'
        f"<p>{sentence}</p><ul>{checks}</ul></div>"
        f'<div style="overflow-x: auto">{table}</div>'
        f"<p>{escape(' '.join(caveats(state)))}</p>{_making(state.history)}</div>"
    )


def _making(history: Mapping[str, str]) -> str:
    if "code" not in history:
        return ""
    source = f"The data is {history['source']}." if "source" in history else ""
    said = " ".join([source, history.get("notes", ""), history.get("reason", "")])
    return (
        f"<details><summary>How it was made</summary><p>{escape(said.strip())}</p>"
        f"<pre>{escape(history['code'])}</pre></details>"
    )
