"""The checks of convergence and stability, and the verdict on a list of checks."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from nbmf_zoo.calibration.halves import SPLITS, are_due, halves_of
from nbmf_zoo.calibration.stability import stability
from nbmf_zoo.data import listed
from nbmf_zoo.draws.state import FitState

PASSED, DOUBT, UNCHECKED = "passed", "doubt", "not checked"
# A component is stable if at least this share of the searches and of the splits found it.
STABLE = 0.8


class Finding(NamedTuple):
    """The outcome of one check, which is `PASSED`, `DOUBT` or `UNCHECKED`, and its reason."""

    check: str
    outcome: str
    finding: str


def own_findings(state: FitState, measuring: bool = True) -> list[Finding]:
    """Return the findings on convergence and stability. Unless `measuring`, no half is fitted."""
    converged, verdict = state.judgement
    convergence = Finding("Convergence", PASSED if converged else DOUBT, verdict)
    return [convergence, Finding("Stability", *_stability(state, measuring))]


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


def _stability(state: FitState, measuring: bool) -> tuple[str, str]:
    if not len(state.active):
        return DOUBT, "No component was found, so the data shows no pattern beyond its means."
    if are_due(state) and not measuring:
        return UNCHECKED, (
            "summary() gives it, and the shares' intervals, after brief fits of halves of the rows."
        )
    if np.isnan(found := stability(state)[state.active]).all():
        return UNCHECKED, (
            "Only one search was made, so nothing says whether another would find the same "
            "components. The default effort makes several."
        )
    count, halved = len(state.agreement.found), bool(halves_of(state))
    tests = [f"the {count} independent searches"] * (count > 1)
    if halved:
        are_halves = halves_of(state)["rows"].shape[-1] == len(state.data) // 2
        tests += [
            f"{SPLITS} splits of {'the' if are_halves else 'a sample of the'} rows into halves"
        ]
    often = f"at least {STABLE:.0%} of {' and of '.join(tests)}"
    if (found >= STABLE).all():
        limit = " The rows cannot be halved, so this says nothing of another sample."
        limit *= state.calibrates and not halved
        return PASSED, f"Every component was found by {often}.{limit}"
    unstable = state.components[state.active[found < STABLE]]
    stable, again = (
        len(found) - len(unstable),
        "in another sample" if halved else "under another seed",
    )
    return DOUBT, (
        f"{stable} of {len(found)} components {'was' if stable == 1 else 'were'} found by "
        f"{often}. The rest may not come back {again}: {listed(unstable)}."
    )
