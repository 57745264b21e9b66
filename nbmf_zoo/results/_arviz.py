"""The calls to ArviZ, with everything that differs between its versions 0.23 and 1.x."""

import warnings
from importlib.metadata import version
from typing import Any

import xarray as xr


def container(groups: dict[str, xr.Dataset], attrs: dict[str, Any]) -> Any:
    """Return the groups as an `InferenceData` under ArviZ 0.23, and as a `DataTree` from 1.0."""
    if _is_old():
        return _arviz().InferenceData(attrs=attrs, **groups)
    tree = xr.DataTree.from_dict(groups)
    tree.attrs.update(attrs)
    return tree


def _is_old() -> bool:
    return version("arviz").startswith("0.")


def _arviz() -> Any:
    """Import ArviZ and return it. The import takes seconds, so it waits until it is needed."""
    with warnings.catch_warnings():
        # Version 0.23 announces its successor on import.
        warnings.simplefilter("ignore", FutureWarning)
        import arviz
    return arviz
