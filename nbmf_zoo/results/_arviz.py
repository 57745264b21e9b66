"""Everything that differs between ArviZ 0.23 and ArviZ 1.x."""

import warnings
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr


def container(groups: dict[str, xr.Dataset], attrs: dict[str, Any]) -> Any:
    """An `InferenceData` under ArviZ 0.23, and a `DataTree` from 1.0."""
    if _is_old():
        return _arviz().InferenceData(attrs=attrs, **groups)
    tree = xr.DataTree.from_dict(groups)
    tree.attrs.update(attrs)
    return tree


def effective_draws(draws: np.ndarray) -> np.ndarray:
    """The bulk effective sample size of each quantity in chains × draws × quantities."""
    dataset = xr.Dataset({"x": (("chain", "draw", "quantity"), draws)})
    # ArviZ 1.x would take these names from the user's rcParams.
    options = {} if _is_old() else {"sample_dims": ["chain", "draw"]}
    return _arviz().ess(dataset, **options)["x"].to_numpy()


def _is_old() -> bool:
    return version("arviz").startswith("0.")


def _arviz() -> Any:
    with warnings.catch_warnings():
        # Version 0.23 announces its successor on import.
        warnings.simplefilter("ignore", FutureWarning)
        import arviz
    return arviz
