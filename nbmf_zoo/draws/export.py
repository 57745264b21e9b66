"""Turning a fit's draws into ArviZ's groups, with named dimensions and the user's labels."""

from collections.abc import Container
from typing import Any

import jax
import numpy as np
import xarray as xr
from jaxtyping import PRNGKeyArray

from nbmf_zoo import __version__
from nbmf_zoo.data import Matrix, Stream, Views, as_matrix
from nbmf_zoo.draws.labels import labelled, named
from nbmf_zoo.draws.notes import notes
from nbmf_zoo.draws.state import FitState
from nbmf_zoo.draws.views import views_of
from nbmf_zoo.encoded.places import Points, probes

_DRAWS = ("chain", "draw")


def attributes(state: FitState) -> dict[str, Any]:
    """Return the attributes that describe a fit in ArviZ's container and in a saved file."""
    return {
        "inference_library": "nbmf_zoo",
        "inference_library_version": __version__,
        "model": repr(state.model),
        "method": state.method,
        "notes": " ".join(notes(state)),
    }


def apart(name: str, sites: Container[str]) -> str:
    """Return `name`, with underscores added until no site of the user's model has that name."""
    return apart(f"{name}_", sites) if name in sites else name


def site_group(state: FitState, *others: xr.DataArray) -> xr.Dataset:
    """Return the labelled draws of each latent site, and any `others`, as one dataset."""
    draws, dims = state.posterior.records.sites, state.posterior.dims
    arrays = [labelled(draws[name], _DRAWS + dims[name], state.data, name) for name in draws]
    return named(_dataset([*arrays, *others]), state.model)


def draw_groups(state: FitState) -> dict[str, xr.Dataset]:
    """Return the groups `posterior` and, if the kernel has diagnostics, `sample_stats`.

    They hold only what was recorded with the draws, so they cost no further memory.
    """
    records, X, sites = state.posterior.records, state.data, state.posterior.dims
    total = labelled(records.log_likelihood, _DRAWS, X, apart("total_log_likelihood", sites))
    name = apart("predicted", sites)
    if isinstance(X, Views):
        predicted = labelled(records.predicted, (*_DRAWS, "probe"), X, name)
    else:
        predicted = _over_cells(records.predicted, "probe", probes(X.shape), X, name)
    groups = {"posterior": site_group(state, total, predicted)}
    if records.diagnostics:
        stats = [labelled(v, _DRAWS, X, name) for name, v in records.diagnostics.items()]
        groups["sample_stats"] = _dataset(stats)
    return groups


def cell_groups(
    state: FitState, log_likelihood: bool = False, key: PRNGKeyArray | None = None
) -> dict[str, xr.Dataset]:
    """Return the groups that have a value for each cell.

    `observed_data` is included if the data is dense and in memory, and `log_likelihood` on request.
    A `key` asks for `posterior_predictive`, which always comes with `observed_data`. The arrays of
    a view are named `VIEW_obs`, and their dimensions are named after its entities.
    """
    if not isinstance(state.data, Views):
        found = _cell_arrays(state, log_likelihood, key)
        return {group: _dataset([array]) for group, array in found.items()}
    arrays: dict[str, list[xr.DataArray]] = {}
    for i, (view, part) in enumerate(views_of(state).items()):
        own_key = None if key is None else jax.random.fold_in(key, i)
        names = dict(zip(("row", "column", *_DRAWS), state.model._axes[view] + _DRAWS, strict=True))
        for group, array in _cell_arrays(part, log_likelihood, own_key).items():
            renamed = array.rename({n: names.get(n, f"{view}_{n}") for n in array.coords})
            arrays.setdefault(group, []).append(renamed.rename(f"{view}_obs"))
    return {group: _dataset(found) for group, found in arrays.items()}


def _cell_arrays(
    state: FitState, log_likelihood: bool, key: PRNGKeyArray | None
) -> dict[str, xr.DataArray]:
    """Return the one array of each of the `cell_groups` of a single matrix."""
    X, arrays = state.data, {}
    if key is not None or not (X.is_sparse or isinstance(X, Stream)):
        arrays["observed_data"] = labelled(np.asarray(X), ("row", "column"), X, "obs")
    if log_likelihood:
        arrays["log_likelihood"] = _pointwise(state)
    if key is not None:
        replicates = state.posterior.replicate(state.model, key)
        arrays["posterior_predictive"] = labelled(replicates, (*_DRAWS, "row", "column"), X, "obs")
    return arrays


def _pointwise(state: FitState) -> xr.DataArray:
    """Return the pointwise log likelihood, as a matrix or else along a dimension `cell`.

    Missing cells are left out, because ArviZ would count each as a perfectly predicted point.
    """
    X, posterior = state.data, state.posterior
    at, observed = state.model.pointwise_units(as_matrix(X))
    pointwise = posterior.log_likelihood(state.model, at, observed)
    if len(at.rows) < X.shape[0] * X.shape[1]:
        return _over_cells(pointwise, "cell", at, X, "obs")
    whole = pointwise.reshape(*posterior.shape, *X.shape)
    return labelled(whole, (*_DRAWS, "row", "column"), X, "obs")


def _over_cells(values: np.ndarray, dim: str, at: Points, X: Matrix, name: str) -> xr.DataArray:
    """Label draws of the cells `at`, which lie along `dim`, with each cell's row and column."""
    places = {
        f"{dim}_row": (dim, np.asarray(X.rows)[at.rows]),
        f"{dim}_column": (dim, np.asarray(X.columns)[at.columns]),
    }
    return labelled(values, (*_DRAWS, dim), X, name).assign_coords(places)


def _dataset(variables: list[xr.DataArray]) -> xr.Dataset:
    """Return the arrays as one dataset, avoiding xarray's join, which fails on repeated labels."""
    coords = {name: c.variable for array in variables for name, c in array.coords.items()}
    return xr.Dataset({array.name: array.variable for array in variables}, coords)
