"""The checks of a fit that need no further computation, and the verdict on a list of checks."""

from collections.abc import Iterable
from typing import NamedTuple

from nbmf_zoo.data import listed
from nbmf_zoo.draws.state import FitState

PASSED, DOUBT, UNCHECKED = "passed", "doubt", "not checked"
# A component is stable if at least this share of the searches found it.
STABLE = 0.8


class Finding(NamedTuple):
    """The outcome of one check, which is `PASSED`, `DOUBT` or `UNCHECKED`, and its reason."""

    check: str
    outcome: str
    finding: str


def own_findings(state: FitState) -> list[Finding]:
    """Return the findings on convergence and on stability."""
    converged, verdict = state.judgement
    convergence = Finding("Convergence", PASSED if converged else DOUBT, verdict)
    return [convergence, Finding("Stability", *_stability(state))]


def overall(findings: Iterable[Finding]) -> tuple[str, str]:
    """Return the outcome of all the checks together, and a sentence that states it.

    The fit passes only if every check was made, since convergence alone proves little.
    """
    outcomes = [finding.outcome for finding in findings]
    if doubts := outcomes.count(DOUBT):
        verb = "raises" if doubts == 1 else "raise"
        return DOUBT, f"Read it with care: {doubts} of {len(outcomes)} checks {verb} a doubt."
    if UNCHECKED in outcomes:
        return UNCHECKED, "No check has found a fault, but not every check was made."
    return PASSED, f"All {len(outcomes)} checks passed."


def _stability(state: FitState) -> tuple[str, str]:
    if not len(state.active):
        return DOUBT, "No component was found, so the data shows no pattern beyond its means."
    if not state.has_stability:
        return UNCHECKED, (
            "Only one search was made, so nothing says whether another would find the same "
            "components. The default effort makes several."
        )
    found = state.stability[state.active]
    searches = f"at least {STABLE:.0%} of the {len(state.agreement.found)} independent searches"
    if (found >= STABLE).all():
        return PASSED, f"Every component was found by {searches}."
    unstable = state.components[state.active[found < STABLE]]
    stable = len(found) - len(unstable)
    return DOUBT, (
        f"{stable} of {len(found)} components {'was' if stable == 1 else 'were'} found by "
        f"{searches}. The rest may not come back under another seed: {listed(unstable)}."
    )
