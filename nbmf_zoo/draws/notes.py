"""The sentences with which a fit says how far to rely on it."""

from nbmf_zoo.draws.state import FitState

_CAVEATS = {
    "none": "This is a point estimate: it has no uncertainty.",
    "variational": "The draws come from an approximation, which understates uncertainty.",
}
_STANDARDISED = (
    "Each column was given its own scale{}. {} The model's standardize=False turns this off."
)
_IN_DEVIATIONS = "The loadings are in its standard deviations, and predictions in the data's units."
_IN_UNITS = "The loadings and predictions are in the data's units."


def notes(state: FitState) -> list[str]:
    """Return the sentences of `Fit.notes`: the verdicts, and whichever caveats apply."""
    return [*verdicts(state), *caveats(state)]


def verdicts(state: FitState) -> list[str]:
    """Return the verdict on convergence and, after several searches, how far they agree."""
    if not (len(state.agreement.found) > 1 and len(state.active)):
        return [state.judgement[1]]
    found, own = state.agreement.found[:, state.active], state.posterior.shape[0]
    everywhere, kind = found.all(axis=0).sum(), "chain" if state.objective is None else "search"
    note = f"{everywhere} of {len(state.active)} components {'was' if everywhere == 1 else 'were'} "
    note += f"found by every {kind} ({len(found)} were run)."
    if state.objective is None and own < len(found):
        note += f" This is one mode, with the draws of {own} of them."
    return [state.judgement[1], note]


def caveats(state: FitState) -> list[str]:
    """Return the sentences that say how to read the fit's numbers, if any are needed."""
    units = _IN_DEVIATIONS if state.model.symmetry == "rotation" else _IN_UNITS
    noise = " and noise" if getattr(state.data, "sd", None) is None else ""
    standardised = _STANDARDISED.format(noise, units) * bool(getattr(state.model, "units", None))
    found = state.history.get("rank"), _CAVEATS.get(state.uncertainty), storage_note(state)
    return list(filter(None, (*found, standardised)))


def storage_note(state: FitState) -> str | None:
    """Return a note if the memory budget held fewer draws than were asked for, or else `None`."""
    stored, asked = state.posterior.shape[1], state.settings.get("draws", 1)
    if stored == asked:
        return None
    return (
        f"To stay within the memory budget, {stored} of the {asked} draws a chain were stored, "
        "evenly spaced. Raise memory_budget to store more."
    )
