"""A fit as ArviZ takes it, with everything that differs between its versions 0.23 and 1.x."""

import warnings
from importlib.metadata import version
from typing import Any

import xarray as xr

from nbmf_zoo.core.keys import root_key
from nbmf_zoo.draws import export
from nbmf_zoo.draws.prior import prior_of
from nbmf_zoo.draws.state import FitState

_PRIOR_DRAWS = 200


def as_arviz(
    state: FitState, log_likelihood: bool, predictive: bool, prior: bool, column_dim: str
) -> Any:
    """Return the result of `Fit.to_arviz`: an `InferenceData` up to 0.23, and then a `DataTree`."""
    if column_dim != "column" and "column" not in state.data._labels:
        raise ValueError("This fit's dimensions are named by its entities: drop column_dim.")
    key = root_key(state.settings["seed"], stream=1) if predictive else None
    groups = export.draw_groups(state) | export.cell_groups(state, log_likelihood, key)
    if prior:
        drawn = prior_of(state, _PRIOR_DRAWS)
        groups["prior"] = export.site_group(drawn)
        cells = export.cell_groups(drawn, key=root_key(state.settings["seed"], stream=5))
        groups |= {"prior_predictive": cells.pop("posterior_predictive"), **cells}
    groups = {
        name: group.rename(column=column_dim) if "column" in group.dims else group
        for name, group in groups.items()
    }
    if version("arviz").startswith("0."):
        return _arviz().InferenceData(attrs=export.attributes(state), **groups)
    tree = xr.DataTree.from_dict(groups)
    tree.attrs.update(export.attributes(state))
    return tree


def _arviz() -> Any:
    """Import ArviZ and return it. The import takes seconds, so it waits until it is needed."""
    with warnings.catch_warnings():
        # Version 0.23 announces its successor on import.
        warnings.simplefilter("ignore", FutureWarning)
        import arviz
    return arviz
