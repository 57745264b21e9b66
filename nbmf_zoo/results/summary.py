"""The title and the tables with which a fit describes itself."""

from typing import Any

import numpy as np
import pandas as pd

from nbmf_zoo.calibration.halves import are_due
from nbmf_zoo.calibration.intervals import bounds
from nbmf_zoo.calibration.stability import stability
from nbmf_zoo.data import Views
from nbmf_zoo.draws.convergence import FEWEST_DRAWS
from nbmf_zoo.draws.state import FitState
from nbmf_zoo.draws.views import views_of
from nbmf_zoo.results.telling import telling_labels

_TOP_COLUMNS, _TOP_COLUMNS_OF_A_VIEW = 5, 3


def extent(state: FitState) -> str:
    """Return the size of the data in words."""
    if isinstance(state.data, Views):
        return ", ".join("{} ({:,} × {:,})".format(n, *X.shape) for n, X in state.data.items())
    return "{:,} rows × {:,} columns".format(*state.data.shape)


def title(state: FitState) -> str:
    """Return one sentence on what was fitted to what, and how many components it has."""
    return (
        f"{state.model.traits.title} fitted by {state.method} to {extent(state)}: "
        f"{len(state.active)} of {state.model.rank} components active."
    )


def components(state: FitState, measuring: bool = True) -> pd.DataFrame:
    """Return the table of `Fit.summary`, which has a row for each active component.

    Unless `measuring`, it leaves out the columns for which halves would first have to be fitted.
    """
    active, whole = state.active, measuring or not are_due(state)
    table: dict[str, Any] = {"share": state.shares[active]}
    if whole and state.uncertainty != "none":
        found = bounds(state, "shares", [0.05, 0.95])[:, active]
        table.update(zip(("share_5%", "share_95%"), found, strict=True))
    if whole and not np.isnan(found := stability(state)).all():
        table["stability"] = found[active]
    if state.uncertainty == "sampled":
        own = checks(state).loc[[f"component {k}" for k in active]]
        table.update({str(name): column.to_numpy() for name, column in own.items()})
    for name, mean in state.means.items():
        if state.posterior.dims[name] == ("component",):
            table[name] = mean[active]
    return pd.DataFrame(table | _descriptions(state), state.components[active])


def checks(state: FitState) -> pd.DataFrame:
    """Return the table of `Fit.diagnostics`. It holds NaN if the chains are too short to judge."""
    table = pd.DataFrame(np.nan, list(state.checks), ["r_hat", "ess"]).rename_axis("check")
    if state.posterior.shape[1] >= FEWEST_DRAWS:
        for name, quantity in state.checks.items():
            table.loc[name] = quantity.figures()
    return table


def variance_explained(state: FitState) -> pd.DataFrame:
    """Return the table of `Fit.variance_explained`, which is components × views."""
    with state.posterior.precision():
        shares = {
            name or "obs": part.model.variance_explained(part.means, part.data)
            for name, part in views_of(state).items()
        }
    return pd.DataFrame(shares).rename_axis(index="component", columns="view")


def listed_components(state: FitState, inactive: bool = False) -> np.ndarray:
    """Return the numbers of the components that the command writes into its tables.

    They are the active ones and those that the user named, or all if `inactive` asks for that or
    none is active.
    """
    if inactive or not len(state.active):
        return np.arange(state.model.rank)
    named = getattr(getattr(state.model, "anchors", None), "names", ())
    return np.union1d(state.active, np.arange(len(named)))


def _descriptions(state: FitState) -> dict[str, Any]:
    """Return the summary's last columns. Among views, the one explained best names a component."""
    active = state.active
    if not isinstance(state.data, Views):
        return {"top_columns": list(map(", ".join, telling_labels(state, active, _TOP_COLUMNS)))}
    explained = variance_explained(state).iloc[active]
    labels = {
        name: telling_labels(part, active, _TOP_COLUMNS_OF_A_VIEW)
        for name, part in views_of(state).items()
    }
    top = [
        f"{view}: {', '.join(labels[view][k])}" for k, view in enumerate(explained.idxmax(axis=1))
    ]
    return {f"of_{name}": own.to_numpy() for name, own in explained.items()} | {"top_columns": top}
