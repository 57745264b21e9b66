"""Giving arrays the names of their dimensions, and the labels of the user's data."""

from typing import TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from nbmf_zoo.data import Matrix, Stream, Views
from nbmf_zoo.models import Model

Labelled = TypeVar("Labelled", xr.DataArray, xr.Dataset)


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
