"""Reading a saved fit."""

import json
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np
import xarray as xr
from scipy import sparse

from nbmf_zoo.data import FACTS, DataError, Matrix, Stream, Views, checked, require_memory, stream
from nbmf_zoo.draws.export import apart
from nbmf_zoo.draws.grouping import Agreement
from nbmf_zoo.draws.posterior import Posterior
from nbmf_zoo.draws.state import FitState
from nbmf_zoo.functions.build import adopt
from nbmf_zoo.inference.runs.records import Record
from nbmf_zoo.models import Model
from nbmf_zoo.store.manifest import decode
from nbmf_zoo.store.migrate import FORMAT, upgraded
from nbmf_zoo.store.writing import OWN_GROUP, SPARSE_PARTS

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_FOREIGN = "It is no fit that nbmf_zoo saved. To read a matrix, use nbmf_zoo.read."


def read_state(path: Path, model: Callable[..., Any] | None, data: object) -> FitState:
    """Return the state in a file of any format. The arguments are those of `load`."""
    with path.open("rb") as file:
        beginning = file.read(len(_SIGNATURE))
    try:
        if not _SIGNATURE.startswith(beginning):
            raise DataError(_FOREIGN)
        return _state(_groups(path), model, data)
    except DataError as error:
        raise type(error)(f"{path.name}: {error}") from None
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        reason = " ".join(str(error).split())[:120]
        raise DataError(
            f"{path.name}: It is damaged or cut short ({reason}). Copy it again, or refit."
        ) from error


def _groups(path: Path) -> dict[str, dict[str, np.ndarray]]:
    """Return the file's arrays by group and name, once its format and size have been checked."""
    import h5py  # Slow to import.

    with h5py.File(path, "r") as file:
        if "nbmf_zoo_format" not in file.attrs:
            raise DataError(_FOREIGN)
        if (found := int(np.ravel(file.attrs["nbmf_zoo_format"])[0])) > FORMAT:
            raise DataError(
                f"It is in format {found}, and this release reads up to {FORMAT}. Upgrade nbmf_zoo."
            )
        size = sum(float(values.nbytes) for group in file.values() for values in group.values())
        require_memory(size, "Its contents", "Open it on a larger machine, or in part with xarray.")
    with xr.open_datatree(path, engine="h5netcdf", decode_times=False) as tree:
        return {
            name: {str(variable): values.to_numpy() for variable, values in group.data_vars.items()}
            for name, group in tree.children.items()
        }


def _state(
    groups: dict[str, dict[str, np.ndarray]], function: Callable[..., Any] | None, data: Any
) -> FitState:
    """Rebuild a fit's state from a file's arrays. `function` and `data` are what `load` was given.

    Matrices are stored by the name of their view, and a single matrix under the empty name.
    """
    own, draws = groups[OWN_GROUP], groups["posterior"]
    facts = {name: decode(value) for name, value in json.loads(own["manifest"].tobytes()).items()}
    model, labels, dims = facts["model"], facts["labels"], facts["dims"]

    def matrix(name: str, stored: dict[str, Any]) -> Any:
        rows, columns = (
            labels[axis] for axis in (model._axes[name] if name else ("row", "column"))
        )
        stored |= {fact: own[fact] for fact in FACTS if fact in own}
        if (is_sparse := stored.pop("sparse")) is None:
            given = data if data is None or not name else data[name]
            return _reunited(Stream(rows, columns, **stored), given)
        if is_sparse:
            parts = tuple(own[f"csr_{part}_{name}"] for part in SPARSE_PARTS)
            values = checked(sparse.csr_array(parts, (len(rows), len(columns))))
        else:
            values = groups["observed_data"][f"{name}_obs" if name else "obs"]
            values.flags.writeable = False
        return Matrix(values, rows, columns, **stored)

    held = all(stored["sparse"] is not None for stored in facts["matrices"].values())
    if held and data is not None:
        raise DataError("It holds its data, so leave data out.")
    matrices = {name: matrix(name, stored) for name, stored in facts["matrices"].items()}
    X: Any = matrices[""] if "" in matrices else Views(matrices, labels)
    if isinstance(model, list):
        model = _of_function(function, X, *model)
    sites: Any = {name: draws[name] for name in dims}
    names = "total_log_likelihood", "predicted"
    recorded = (draws.get(apart(name, dims), draws[name]) for name in names)
    statistics: Any = *recorded, groups.get("sample_stats", {})
    with jax.enable_x64(jax.enable_x64.value or statistics[1].dtype == np.float64):
        constants: Any = _prefixed(own, "constant_")
        if held:
            # The data was checked when it was fitted, and a later release's checks may be stricter.
            constants = model.constants(model.encoding.encode(X))
    if "modes" in facts:
        facts["agreement"] = Agreement(facts["modes"], np.array(facts["found"], bool))
    return upgraded(
        facts
        | {
            "model": model,
            "data": X,
            "posterior": Posterior(Record(sites, *statistics), dims, constants),
            "means": {name: own[f"mean_{name}"] for name in dims},
            "objective": own.get("objective"),
            "calibration": _prefixed(own, "calibration_"),
        }
    )


def _prefixed(arrays: dict[str, np.ndarray], prefix: str) -> dict[str, np.ndarray]:
    """Return the arrays whose names begin with `prefix`, by the rest of the name."""
    return {n.removeprefix(prefix): v for n, v in arrays.items() if n.startswith(prefix)}


def _reunited(labelled: Stream, data: object) -> Stream:
    """Return the saved stream, which has only labels, reading its cells from `data` if given."""
    if data is None:
        return labelled
    X = stream(data)
    for axis, numbered in zip(X._labels, X.positional, strict=True):
        known, given = labelled._labels[axis], X._labels[axis]
        if len(known) != len(given) or not (numbered or known.equals(given)):
            raise DataError(f"The data's {axis}s are not the fit's, in the fit's order.")
    return replace(labelled, _read=X._read, _entries=X._entries)


def _of_function(
    function: Callable[..., Any] | None,
    X: Matrix,
    name: str,
    rank: int | None,
    symmetry: str,
    _: float,
) -> Model:
    """Return the model of a user's function. The arguments after `X` are those that were saved."""
    if function is None:
        raise DataError(
            f"It is a fit of the function {name}. Pass that as load(path, model={name})."
        )
    return adopt(function, X, rank, symmetry)[0]
