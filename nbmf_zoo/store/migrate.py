"""Turning what an earlier release saved or pickled into today's objects.

Only this module and `old_names` know what earlier releases wrote. Each format has added to the one
before it, so most of what an old fit lacks takes the default of its field in `FitState`.
"""

from dataclasses import fields, replace
from typing import Any

import numpy as np

from nbmf_zoo.draws.convergence import FEWEST_DRAWS, LIMIT
from nbmf_zoo.draws.grouping import Agreement, chain_means
from nbmf_zoo.draws.similarity import found_by
from nbmf_zoo.draws.state import FitState
from nbmf_zoo.models import TemporalNMF

# The format that this release writes, in files and in pickles.
FORMAT = 6
# The attributes that the pickles of release 0.1.0 lack, by the name of their class.
ADDED_ATTRIBUTES: dict[str, dict[str, Any]] = {
    "Factorizer": {"effort": None},
    "Online": {"_early": None},
}


def upgraded(stored: dict[str, Any]) -> FitState:
    """Return the state of a fit, given whichever of its fields a file or a pickle holds.

    Up to release 0.2.0, a pickled `Fit` had them as attributes, most with a leading underscore.
    Whatever else is stored, such as that release's caches, is dropped.
    """
    if stored.get("format", FORMAT) > FORMAT:
        raise ValueError("This fit was pickled by a later release. Upgrade nbmf_zoo.")
    names = {field.name for field in fields(FitState)}
    given = {name.lstrip("_"): v for name, v in stored.items() if name.lstrip("_") in names}
    given |= {"history": dict(given.get("history", {})), "assessed": [*given.get("assessed", ())]}
    given["calibration"] = dict(given.get("calibration", {}))
    if isinstance(given["model"], TemporalNMF):
        # A season or a trend that was not saved has the default "auto", but the fit had none.
        given["model"] = given["model"]._plain()
    return FitState(**given) if given.get("agreement") else _as_one_mode(given)


def _as_one_mode(given: dict[str, Any]) -> FitState:
    """Return the state of a fit from before format 3, whose chains were not grouped into modes.

    It keeps its means, which are over all its chains, and the outcome that R-hat alone gave it.
    """
    posterior = given["posterior"]
    chains, draws = posterior.shape
    found = found_by(given["model"], posterior.dims, given["means"], chain_means(posterior))
    given["agreement"] = Agreement((tuple(range(chains)),), found)
    state = FitState(**given)
    if state.objective is not None or draws < FEWEST_DRAWS:
        return state
    worst = np.max([check.r_hat() for check in state.checks.values()])
    if worst <= LIMIT:
        agreed = True, f"Converged: R-hat is at most {worst:.2f}."
        return state if posterior.divergences else replace(state, kept_verdict=agreed)
    verdict = (
        f"Not converged: R-hat reaches {worst:.2f}. This fit's means are over all its chains, and "
        "may blend unlike components. Fit it again to tell them apart."
    )
    return replace(state, kept_verdict=(False, verdict))
