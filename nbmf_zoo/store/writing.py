"""Writing a fit as netCDF. docs/saving.md describes the format."""

import io
import json
import os
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from nbmf_zoo import __version__
from nbmf_zoo.core.atomic_write import replacing
from nbmf_zoo.data import Stream
from nbmf_zoo.draws import export
from nbmf_zoo.draws.state import FitState
from nbmf_zoo.store.manifest import encode
from nbmf_zoo.store.migrate import FORMAT

OWN_GROUP = "nbmf_zoo"
SPARSE_PARTS = ("data", "indices", "indptr")

_LIBRARIES = ("jax", "numpyro", "numba", "numpy", "scipy", "xarray", "arviz")


def save(state: FitState, path: str | os.PathLike[str]) -> None:
    """Write ArviZ's groups, and one more group with the rest of what `load` needs.

    That group holds a JSON manifest, the means, the objective and any sparse data. The cells of a
    stream are not saved, so the constants that the model took from them are saved instead.
    """
    views = dict(state.data) if isinstance(state.data, Mapping) else {"": state.data}
    held = {name: X for name, X in views.items() if not isinstance(X, Stream)}
    manifest = {
        "model": state.model,
        "method": state.method,
        "settings": state.settings,
        "settled": state.settled,
        "dims": {name: state.posterior.dims[name] for name in state.means},
        "labels": state.data._labels,
        "matrices": {
            name: {
                "sparse": X.is_sparse if name in held else None,
                "absent": X.absent,
                "exposure": 1.0 if np.ndim(X.exposure) else X.exposure,
                "positional": X.positional,
            }
            for name, X in views.items()
        },
        "modes": state.agreement.modes,
        "found": state.agreement.found.tolist(),
        "from_means": state.from_means,
        "is_view": state.is_view,
        "kept_verdict": state.kept_verdict,
        "history": state.history,
        "calibrates": state.calibrates,
    }
    text = json.dumps({name: encode(value) for name, value in manifest.items()})
    own = {"manifest": np.frombuffer(text.encode(), np.uint8)}
    own |= {f"mean_{name}": mean for name, mean in state.means.items()}
    own |= {f"calibration_{name}": values for name, values in state.calibration.items()}
    if len(held) < len(views):
        own |= {f"constant_{n}": np.asarray(v) for n, v in state.posterior.constants.items()}
    for name, X in held.items():
        own |= {
            f"csr_{part}_{name}": getattr(X.values, part) for part in SPARSE_PARTS if X.is_sparse
        }
    if "" in views:
        own |= state.data._facts()
    if state.objective is not None:
        own["objective"] = state.objective
    groups = export.draw_groups(state) | export.cell_groups(state)
    groups = {name: _storable(group) for name, group in groups.items()}
    groups[OWN_GROUP] = xr.Dataset(
        {n: ([f"{n}_{axis}" for axis in range(np.ndim(v))], v) for n, v in own.items()}
    )
    tree = xr.DataTree.from_dict(groups)
    versions = {"nbmf_zoo": __version__} | {name: version(name) for name in _LIBRARIES}
    tree.attrs = export.attributes(state) | {
        "nbmf_zoo_format": FORMAT,
        "seed": str(state.settings["seed"]),
        "versions": json.dumps(versions),
    }
    encoding = {
        f"/{name}": {
            variable: {"fletcher32": True, "zlib": name != "posterior"}
            for variable, values in group.items()
            if values.ndim and values.size
        }
        for name, group in groups.items()
    }
    with replacing(Path(path).expanduser()) as scratch:
        # HDF5 can crash the process when a write fails, so it writes to memory alone.
        tree.to_netcdf(content := io.BytesIO(), engine="h5netcdf", encoding=encoding)
        scratch.write_bytes(content.getbuffer())


def _storable(group: xr.Dataset) -> xr.Dataset:
    """Return the group with the labels that netCDF cannot hold turned into text.

    The manifest keeps the original labels, and `load` takes them from there.
    """

    def as_text(labels: xr.DataArray) -> tuple[Any, np.ndarray]:
        texts = [
            str(label).replace("\0", " ").encode(errors="replace").decode()
            for label in labels.to_numpy()
        ]
        return labels.dims, np.array(texts, object)

    return group.assign_coords(
        {
            name: as_text(c)
            for name, c in group.coords.items()
            if c.dtype.kind not in "iufM" or not isinstance(c.dtype, np.dtype)
        }
    )
