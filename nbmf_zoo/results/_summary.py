"""The tables and sentences with which a `Fit` describes itself."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from nbmf_zoo.results import _convergence
from nbmf_zoo.results._modes.separate import findings

if TYPE_CHECKING:
    from nbmf_zoo.results._result import Fit

_CAVEATS = {
    "none": "This is a point estimate: it has no uncertainty.",
    "variational": "The draws come from an approximation, which understates uncertainty.",
}
_STANDARDISED = (
    "Each column was given its own scale and noise. {} "
    "The model's standardize=False turns this off."
)
_IN_DEVIATIONS = "The loadings are in its standard deviations, and predictions in the data's units."
_IN_UNITS = "The loadings and predictions are in the data's units."


def components(fit: "Fit") -> pd.DataFrame:
    """Return the table of `Fit.summary`, which has a row for each active component."""
    active = fit._active
    table: dict[str, Any] = {"share": fit.shares.to_numpy()[active]}
    if fit.uncertainty != "none":
        bounds = np.quantile(fit._best_shares[..., active], [0.05, 0.95], axis=(0, 1))
        table.update(zip(("share_5%", "share_95%"), bounds, strict=True))
    if has_stability(fit):
        table["stability"] = fit.stability.to_numpy()[active]
    if fit.uncertainty == "sampled":
        own = fit.diagnostics().loc[[f"component {k}" for k in active]]
        table.update({str(name): column.to_numpy() for name, column in own.items()})
    for name, mean in fit._means.items():
        if fit._posterior.dims[name] == ("component",):
            table[name] = mean[active]
    return pd.DataFrame(table | fit._descriptions(active), fit._component_index[active])


def checks(fit: "Fit") -> pd.DataFrame:
    """Return the table of `Fit.diagnostics`. It holds NaN if the chains are too short to judge."""
    table = pd.DataFrame(np.nan, list(fit._watched), ["r_hat", "ess"]).rename_axis("check")
    if fit._posterior.shape[1] >= _convergence.FEWEST_DRAWS:
        for name, quantity in fit._watched.items():
            table.loc[name] = quantity.figures()
    return table


def notes(fit: "Fit") -> list[str]:
    """Return the sentences of `Fit.notes`: the verdict, and whichever caveats apply."""
    return [*filter(None, (fit.verdict, _stability_note(fit))), *caveats(fit)]


def caveats(fit: "Fit") -> list[str]:
    """Return the sentences that say how to read the fit's numbers, if any are needed."""
    units = _IN_DEVIATIONS if fit.model.symmetry == "rotation" else _IN_UNITS
    standardised = _STANDARDISED.format(units) * bool(getattr(fit.model, "units", None))
    return list(filter(None, (_CAVEATS.get(fit.uncertainty), storage_note(fit), standardised)))


def warning(fit: "Fit") -> str:
    """Return the warning for a fit that has not converged: why, and what can still be trusted."""
    return " ".join(filter(None, [fit.verdict, _stability_note(fit)]))


def has_stability(fit: "Fit") -> bool:
    """Return whether the fit compared several searches, so that its tables show `stability`."""
    return fit._agreement is not None and len(fit._agreement.found) > 1


def _stability_note(fit: "Fit") -> str | None:
    """Return a sentence on how many of the components every search found, if there were several."""
    if not has_stability(fit) or not fit.active_rank:
        return None
    found, own = findings(fit)[:, fit._active], fit._posterior.shape[0]
    everywhere, kind = found.all(axis=0).sum(), "chain" if fit.objective is None else "search"
    note = f"{everywhere} of {fit.active_rank} components {'was' if everywhere == 1 else 'were'} "
    note += f"found by every {kind} ({len(found)} were run)."
    if fit.objective is None and own < len(found):
        note += f" This is one mode, with the draws of {own} of them."
    return note


def judgement(fit: "Fit") -> tuple[bool, str]:
    """Return whether the fit has converged, and the reason in plain words."""
    if fit.objective is None:
        modes = None if fit._agreement is None else len(fit._agreement.modes)
        return _convergence.judge(fit._posterior, fit._watched, modes)
    if fit._settled:
        return True, f"Converged: the objective had settled by iteration {len(fit.objective)}."
    return False, (
        f"Not converged: the objective was still moving after {len(fit.objective)} "
        "iterations. Raise max_iter."
    )


def storage_note(fit: "Fit") -> str | None:
    """Return a note if the memory budget held fewer draws than were asked for, or else `None`."""
    stored, asked = fit._posterior.shape[1], fit.settings.get("draws", 1)
    if stored == asked:
        return None
    return (
        f"To stay within the memory budget, {stored} of the {asked} draws a chain were stored, "
        "evenly spaced. Raise memory_budget to store more."
    )
