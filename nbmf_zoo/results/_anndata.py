"""Writing a fit into an AnnData."""

from typing import TYPE_CHECKING

import numpy as np

from nbmf_zoo.data import Matrix, match, places_in_order
from nbmf_zoo.draws.proportions import as_proportions, has_proportions
from nbmf_zoo.draws.state import FitState

if TYPE_CHECKING:
    from anndata import AnnData


def write_into(state: FitState, adata: "AnnData", key: str) -> None:
    """Store the scores, the loadings and a description of the fit, for `Fit.to_anndata`."""
    if not all(hasattr(adata, part) for part in ("obsm", "varm", "uns")):
        raise TypeError(f"Pass an AnnData, not a {type(adata).__name__}.")
    tables = {
        ("obsm", f"X_{key}"): state.mean("scores").to_numpy(),
        ("varm", f"{key}_loadings"): state.mean("loadings").to_numpy().T,
    }
    if has_proportions(state):
        tables["obsm", f"X_{key}_proportions"] = as_proportions(state, state.means)
    found = []
    for (part, _), values in tables.items():
        names, axis = (adata.obs_names, "row") if part == "obsm" else (adata.var_names, "column")
        # The fit may be of some cells and genes, such as the variable ones.
        fitted = Matrix(None, state.data.rows, state.data.columns, positional=state.data.positional)
        found.append(np.full((len(names), state.model.rank), np.nan))
        own, places = fitted._labels[axis], None
        if names.has_duplicates or own.has_duplicates:
            places = places_in_order(names, own)
        if places is None:
            places = match(names, fitted, axis, subset=True, owner="AnnData")
        found[-1][places] = values
    for (part, name), values in zip(tables, found, strict=True):
        getattr(adata, part)[name] = values
    adata.uns[key] = {
        "model": repr(state.model),
        "method": state.method,
        "components": np.array(state.components.astype(str), object),
        "shares": state.shares,
        "verdict": state.judgement[1],
    }
