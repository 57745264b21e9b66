"""The checks of a fit that need no further computation, and the verdict on a list of checks."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

from nbmf_zoo.data import listed
from nbmf_zoo.results._summary import has_stability

if TYPE_CHECKING:
    from nbmf_zoo.results._result import Fit

PASSED, DOUBT, UNCHECKED = "passed", "doubt", "not checked"
# A component is stable if at least this share of the searches found it.
STABLE = 0.8


class Finding(NamedTuple):
    """The outcome of one check, which is `PASSED`, `DOUBT` or `UNCHECKED`, and its reason."""

    check: str
    outcome: str
    finding: str


def own_findings(fit: "Fit") -> list[Finding]:
    """Return the findings on convergence and on stability."""
    convergence = Finding("Convergence", PASSED if fit.converged else DOUBT, fit.verdict)
    return [convergence, Finding("Stability", *_stability(fit))]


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


def _stability(fit: "Fit") -> tuple[str, str]:
    if not fit.active_rank:
        return DOUBT, "No component was found, so the data shows no pattern beyond its means."
    if not has_stability(fit):
        return UNCHECKED, (
            "Only one search was made, so nothing says whether another would find the same "
            "components. The default effort makes several."
        )
    found = fit.stability.to_numpy()[fit._active]
    searches = f"at least {STABLE:.0%} of the {len(fit._agreement.found)} independent searches"  # type: ignore[union-attr]
    if (found >= STABLE).all():
        return PASSED, f"Every component was found by {searches}."
    unstable = fit._component_index[fit._active[found < STABLE]]
    stable = len(found) - len(unstable)
    return DOUBT, (
        f"{stable} of {len(found)} components {'was' if stable == 1 else 'were'} found by "
        f"{searches}. The rest may not come back under another seed: {listed(unstable)}."
    )
