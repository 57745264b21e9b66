"""A fit as ArviZ's groups, with named dimensions and the user's labels."""

from collections.abc import Container
from typing import Any

import numpy as np
import xarray as xr

from nbmf_zoo.data import Matrix, Stream, as_matrix
from nbmf_zoo.encoded.places import Points, probes
from nbmf_zoo.models import Model
from nbmf_zoo.results._posterior import Posterior

_DRAWS = ("chain", "draw")


def labelled(values: np.ndarray, dims: tuple[str, ...], X: Any, name: str) -> xr.DataArray:
    """An array under the labels of `X`. Its other dimensions are numbered from 0."""
    labels = X._labels
    coords = {
        dim: np.asarray(labels[dim]) if dim in labels else np.arange(size)
        for dim, size in zip(dims, values.shape, strict=True)
    }
    return xr.DataArray(values, coords, dims, name)


def site_arrays(posterior: Posterior, X: Any) -> list[xr.DataArray]:
    sites = posterior.records.sites.items()
    return [labelled(values, _DRAWS + posterior.dims[name], X, name) for name, values in sites]


def apart(name: str, sites: Container[str]) -> str:
    """The name, with underscores after it if a user's site has it too."""
    return apart(f"{name}_", sites) if name in sites else name


def draw_groups(posterior: Posterior, X: Any, predicted: xr.DataArray) -> dict[str, xr.Dataset]:
    """The groups that cost no more memory than the fit already holds."""
    records = posterior.records
    variables = [
        *site_arrays(posterior, X),
        labelled(records.log_likelihood, _DRAWS, X, apart("total_log_likelihood", posterior.dims)),
        predicted.rename(apart("predicted", posterior.dims)),
    ]
    groups = {"posterior": dataset(variables)}
    if records.diagnostics:
        stats = [labelled(v, _DRAWS, X, name) for name, v in records.diagnostics.items()]
        groups["sample_stats"] = dataset(stats)
    return groups


def probed(posterior: Posterior, X: Matrix) -> xr.DataArray:
    return _over_cells(posterior.records.predicted, "probe", probes(X.shape), X, "predicted")


def cell_groups(
    posterior: Posterior, model: Model, X: Matrix, log_likelihood: bool, key: Any
) -> dict[str, xr.Dataset]:
    """Data that is dense and in memory, and what is asked for. A `key` asks for simulations."""
    groups = {} if X.is_sparse or isinstance(X, Stream) else {"observed_data": _observed_data(X)}
    if log_likelihood:
        groups.update(_log_likelihood_group(posterior, model, X))
    if key is not None:
        groups.update(_predictive_groups(posterior, model, X, key))
    return groups


def _log_likelihood_group(posterior: Posterior, model: Model, X: Matrix) -> dict[str, xr.Dataset]:
    """Over the observed cells only, as a missing one would count as a perfectly predicted point."""
    at, observed = model.pointwise_units(as_matrix(X))
    pointwise = posterior.log_likelihood(model, at, observed)
    if len(at.rows) == X.shape[0] * X.shape[1]:
        whole = pointwise.reshape(*posterior.shape, *X.shape)
        return {"log_likelihood": dataset([labelled(whole, (*_DRAWS, "row", "column"), X, "obs")])}
    return {"log_likelihood": dataset([_over_cells(pointwise, "cell", at, X, "obs")])}


def _predictive_groups(
    posterior: Posterior, model: Model, X: Matrix, key: Any
) -> dict[str, xr.Dataset]:
    replicates = labelled(posterior.replicate(model, key), (*_DRAWS, "row", "column"), X, "obs")
    return {"posterior_predictive": dataset([replicates]), "observed_data": _observed_data(X)}


def _observed_data(X: Matrix) -> xr.Dataset:
    return dataset([labelled(np.asarray(X), ("row", "column"), X, "obs")])


def _over_cells(values: np.ndarray, dim: str, at: Points, X: Matrix, name: str) -> xr.DataArray:
    places = {
        f"{dim}_row": (dim, np.asarray(X.rows)[at.rows]),
        f"{dim}_column": (dim, np.asarray(X.columns)[at.columns]),
    }
    return labelled(values, (*_DRAWS, dim), X, name).assign_coords(places)


def dataset(variables: list[xr.DataArray]) -> xr.Dataset:
    """The arrays side by side, without xarray's join, which repeated labels would defeat."""
    coords = {name: c.variable for array in variables for name, c in array.coords.items()}
    return xr.Dataset({array.name: array.variable for array in variables}, coords)
