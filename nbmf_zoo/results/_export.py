"""Turning a fit's draws into ArviZ's groups, with named dimensions and the user's labels."""

from collections.abc import Container
from typing import TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import PRNGKeyArray

from nbmf_zoo.data import Matrix, Stream, Views, as_matrix
from nbmf_zoo.encoded.places import Points, probes
from nbmf_zoo.models import Model
from nbmf_zoo.results._posterior import Posterior

Labelled = TypeVar("Labelled", xr.DataArray, xr.Dataset)

_DRAWS = ("chain", "draw")


def labelled(
    values: np.ndarray, dims: tuple[str, ...], X: Matrix | Stream | Views, name: str
) -> xr.DataArray:
    """Return `values` with the labels of `X`. Dimensions that `X` lacks are numbered from 0."""
    labels = X._labels
    coords = {
        dim: np.asarray(labels[dim]) if dim in labels else np.arange(size)
        for dim, size in zip(dims, values.shape, strict=True)
    }
    return xr.DataArray(values, coords, dims, name)


def named(values: Labelled, model: Model) -> Labelled:
    """Return an array or a dataset with the model's names on its components and terms."""
    labels = model.traits.labels.items()
    return values.assign_coords(
        {d: np.asarray(pd.Index(list(v))) for d, v in labels if d in values.dims}
    )


def site_arrays(posterior: Posterior, X: Matrix | Stream | Views) -> list[xr.DataArray]:
    """Return the draws of each latent site as a labelled array."""
    sites = posterior.records.sites.items()
    return [labelled(values, _DRAWS + posterior.dims[name], X, name) for name, values in sites]


def apart(name: str, sites: Container[str]) -> str:
    """Return `name`, with underscores added until no site of the user's model has that name."""
    return apart(f"{name}_", sites) if name in sites else name


def draw_groups(
    posterior: Posterior, X: Matrix | Stream | Views, predicted: xr.DataArray
) -> dict[str, xr.Dataset]:
    """Return the groups `posterior` and, if the kernel has diagnostics, `sample_stats`.

    They hold only what was recorded with the draws, so they cost no further memory.
    """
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
    """Return the recorded means of the probed cells, each labelled with its row and column."""
    return _over_cells(posterior.records.predicted, "probe", probes(X.shape), X, "predicted")


def cell_groups(
    posterior: Posterior, model: Model, X: Matrix, log_likelihood: bool, key: PRNGKeyArray | None
) -> dict[str, xr.Dataset]:
    """Return the groups that have a value for each cell.

    `observed_data` is included if the data is dense and in memory, and `log_likelihood` on request.
    A `key` asks for `posterior_predictive`, which always comes with `observed_data`.
    """
    groups = {} if X.is_sparse or isinstance(X, Stream) else {"observed_data": _observed_data(X)}
    if log_likelihood:
        groups.update(_log_likelihood_group(posterior, model, X))
    if key is not None:
        groups.update(_predictive_groups(posterior, model, X, key))
    return groups


def _log_likelihood_group(posterior: Posterior, model: Model, X: Matrix) -> dict[str, xr.Dataset]:
    """Return the pointwise log likelihood, as a matrix or else along a dimension `cell`.

    Missing cells are left out, because ArviZ would count each as a perfectly predicted point.
    """
    at, observed = model.pointwise_units(as_matrix(X))
    pointwise = posterior.log_likelihood(model, at, observed)
    if len(at.rows) == X.shape[0] * X.shape[1]:
        whole = pointwise.reshape(*posterior.shape, *X.shape)
        return {"log_likelihood": dataset([labelled(whole, (*_DRAWS, "row", "column"), X, "obs")])}
    return {"log_likelihood": dataset([_over_cells(pointwise, "cell", at, X, "obs")])}


def _predictive_groups(
    posterior: Posterior, model: Model, X: Matrix, key: PRNGKeyArray
) -> dict[str, xr.Dataset]:
    replicates = labelled(posterior.replicate(model, key), (*_DRAWS, "row", "column"), X, "obs")
    return {"posterior_predictive": dataset([replicates]), "observed_data": _observed_data(X)}


def _observed_data(X: Matrix) -> xr.Dataset:
    return dataset([labelled(np.asarray(X), ("row", "column"), X, "obs")])


def _over_cells(values: np.ndarray, dim: str, at: Points, X: Matrix, name: str) -> xr.DataArray:
    """Label draws of the cells `at`, which lie along `dim`, with each cell's row and column."""
    places = {
        f"{dim}_row": (dim, np.asarray(X.rows)[at.rows]),
        f"{dim}_column": (dim, np.asarray(X.columns)[at.columns]),
    }
    return labelled(values, (*_DRAWS, dim), X, name).assign_coords(places)


def dataset(variables: list[xr.DataArray]) -> xr.Dataset:
    """Return the arrays as one dataset, avoiding xarray's join, which fails on repeated labels."""
    coords = {name: c.variable for array in variables for name, c in array.coords.items()}
    return xr.Dataset({array.name: array.variable for array in variables}, coords)
