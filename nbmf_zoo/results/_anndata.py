"""Writing a fit into an AnnData."""

from typing import TYPE_CHECKING

import numpy as np

from nbmf_zoo.data import Matrix, match, places_in_order

if TYPE_CHECKING:
    from anndata import AnnData

    from nbmf_zoo.results._result import Fit


def write_into(fit: "Fit", adata: "AnnData", key: str) -> None:
    """Store the scores, the loadings and a description of the fit, for `Fit.to_anndata`."""
    if not all(hasattr(adata, part) for part in ("obsm", "varm", "uns")):
        raise TypeError(f"Pass an AnnData, not a {type(adata).__name__}.")
    found = []
    for names, axis, values in [
        (adata.obs_names, "row", fit.scores),
        (adata.var_names, "column", fit.loadings.T),
    ]:
        # The fit may be of some cells and genes, such as the variable ones.
        fitted = Matrix(None, fit.data.rows, fit.data.columns, positional=fit.data.positional)
        found.append(np.full((len(names), fit.model.rank), np.nan))
        own, places = fitted._labels[axis], None
        if names.has_duplicates or own.has_duplicates:
            places = places_in_order(names, own)
        if places is None:
            places = match(names, fitted, axis, subset=True, owner="AnnData")
        found[-1][places] = values
    adata.obsm[f"X_{key}"], adata.varm[f"{key}_loadings"] = found
    adata.uns[key] = {
        "model": repr(fit.model),
        "method": fit.method,
        "shares": fit.shares.to_numpy(),
        "verdict": fit.verdict,
    }
