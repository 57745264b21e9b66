"""Readers of NumPy and MATLAB files. Nothing is unpickled, as that could run any code."""

import re
import warnings
import zipfile
from collections.abc import Callable
from contextlib import suppress
from typing import IO, TYPE_CHECKING, TypeVar

import numpy as np
from scipy import sparse

from nbmf_zoo.data._convert import as_matrix
from nbmf_zoo.data._errors import DataError
from nbmf_zoo.data._formats.request import Request
from nbmf_zoo.data._matrix import Matrix
from nbmf_zoo.data._memory import require_memory, require_room_for

if TYPE_CHECKING:
    import h5py

_Item = TypeVar("_Item")
_MATLAB_NUMBERS = re.compile(r"double|single|logical|sparse|u?int\d+")


def read_npy(request: Request) -> Matrix:
    with request.path.open("rb") as stream:
        require_room_for(announced(stream))
    return as_matrix(np.load(request.path, allow_pickle=False))


def read_npz(request: Request) -> Matrix:
    """Return one two-dimensional array of an archive, or the matrix that `save_npz` wrote."""
    with zipfile.ZipFile(request.path) as archive:
        members = {
            name.removesuffix(".npy"): name for name in archive.namelist() if name.endswith(".npy")
        }
        if not {"format", "shape", "data"} <= members.keys():
            shapes = {
                name: announced(archive.open(member), False) for name, member in members.items()
            }
            name = request.pick(
                {name: shape for name, shape in shapes.items() if len(shape) == 2}, "matrix"
            )
            require_room_for(announced(archive.open(members[name])))
            return as_matrix(np.load(archive.open(members[name]), allow_pickle=False))
        entries = max(
            np.prod(announced(archive.open(member)), dtype=float) for member in members.values()
        )
        require_memory(
            8 * entries, "Its arrays", "If they are not that large, the file is damaged."
        )
        require_room_for(tuple(map(int, np.load(archive.open(members["shape"])))), entries)
    with request.path.open("rb") as stream:
        return as_matrix(checked(sparse.load_npz(stream)))


def read_mat(request: Request) -> Matrix:
    """Return one numeric matrix of a MATLAB file, without loading the other variables."""
    from scipy import io as files  # Slow to import.

    with request.path.open("rb") as stream:
        if files.matlab.matfile_version(stream)[0] == 2:
            return _read_new_mat(request)
        found = {
            name: (shape, kind)
            for name, shape, kind in _variables(stream)
            if len(shape) == 2 and _MATLAB_NUMBERS.fullmatch(kind)
        }
        name = _pick_matrix(request, found, lambda facts: facts[0])
        require_room_for(found[name][0], 0 if found[name][1] in ("sparse", "logical") else None)
        with warnings.catch_warnings():
            # SciPy warns that the class of its sparse results will change. Either class will do.
            warnings.simplefilter("ignore", DeprecationWarning)
            return as_matrix(checked(files.loadmat(stream, variable_names=[name])[name]))


def checked(values: _Item) -> _Item:
    """Return `values`, after checking its indices if it is a compressed sparse matrix.

    SciPy trusts those indices, so with a damaged file it would read beyond its arrays.
    """
    if hasattr(values, "check_format"):
        values.check_format(full_check=True)
    return values


def announced(stream: IO[bytes], numeric: bool = True) -> tuple[int, ...]:
    """Return the shape in an `.npy` header, without reading the array.

    If the array must be `numeric`, one of Python objects raises a `DataError`.
    """
    layout = np.lib.format
    first = layout.read_magic(stream) == (1, 0)
    shape, _, dtype = (layout.read_array_header_1_0 if first else layout.read_array_header_2_0)(
        stream
    )
    if numeric and dtype.hasobject:
        raise DataError(
            "It holds Python objects, and loading those could run any code. Save numbers, as with "
            "numpy.save(path, X.astype(float))."
        )
    return shape


def _variables(stream: IO[bytes]) -> list[tuple[str, tuple[int, ...], str]]:
    """Return the name, shape and class of each variable in a MATLAB file, except its objects."""
    from scipy.io import matlab  # Slow to import.

    try:
        found = matlab.whosmat(stream)
    except TypeError:
        # SciPy fails at a string, a table or any other object, as those state no shape.
        found = []
        for _, alone in matlab.varmats_from_mat(stream):
            with suppress(TypeError):
                found += matlab.whosmat(alone)
    # These bytes are the content of objects and function handles.
    return [facts for facts in found if facts[0] != "__function_workspace__"]


def _pick_matrix(
    request: Request, found: dict[str, _Item], shape_of: Callable[[_Item], tuple[int, ...]]
) -> str:
    """Return the name of the variable to read.

    MATLAB stores numbers and vectors as matrices too, so without a `key` those are passed over if
    the file holds a true matrix.
    """
    proper = {name: facts for name, facts in found.items() if min(shape_of(facts)) > 1}
    return request.pick(proper if proper and request.key is None else found, "matrix")


def _read_new_mat(request: Request) -> Matrix:
    """Return a matrix from a MATLAB 7.3 file, which is HDF5 with every matrix transposed."""
    import h5py  # Slow to import.

    def shape_of(item: "h5py.Dataset | h5py.Group") -> tuple[int, ...]:
        listed = "MATLAB_sparse" in item.attrs
        return (
            (int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1) if listed else item.shape[::-1]
        )

    with h5py.File(request.path, "r") as file:
        found = {
            name: item
            for name, item in file.items()
            if _MATLAB_NUMBERS.fullmatch(np.bytes_(item.attrs.get("MATLAB_class", b"")).decode())
            and len(shape_of(item)) == 2
        }
        item = found[_pick_matrix(request, found, shape_of)]
        if isinstance(item, h5py.Dataset):
            require_room_for(shape_of(item))
            return as_matrix(item[()].T)
        # For a sparse matrix of zeros, MATLAB stores neither values nor row indices.
        values, rows = (item.get(part, np.empty(0)) for part in ("data", "ir"))
        require_room_for(shape_of(item), values.size)
        parts = values[()], rows[()].astype(int), item["jc"][()].astype(int)
        return as_matrix(checked(sparse.csc_array(parts, shape_of(item))))
