"""Readers of NumPy's files. Nothing is unpickled, as that could run any code."""

import zipfile
from typing import IO, TypeVar

import numpy as np
from scipy import sparse

from nbmf_zoo.data._convert import as_matrix
from nbmf_zoo.data._errors import DataError
from nbmf_zoo.data._formats.request import Request
from nbmf_zoo.data._matrix import Matrix
from nbmf_zoo.data._memory import require_memory, require_room_for

_Item = TypeVar("_Item")


def read_npy(request: Request) -> Matrix:
    with request.path.open("rb") as stream:
        require_room_for(announced(stream))
    return as_matrix(np.load(request.path, allow_pickle=False))


def read_npz(request: Request) -> Matrix:
    """Return one two-dimensional array of an archive, or the matrix that `save_npz` wrote."""
    # Given the path, the archive would keep the file open for as long as an error holds a member.
    with request.path.open("rb") as stream, zipfile.ZipFile(stream) as archive:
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
        request.refuse("one sparse matrix", "key")
        entries = max(
            np.prod(announced(archive.open(member)), dtype=float) for member in members.values()
        )
        require_memory(
            8 * entries, "Its arrays", "If they are not that large, the file is damaged."
        )
        require_room_for(tuple(map(int, np.load(archive.open(members["shape"])))), entries)
        stream.seek(0)
        return as_matrix(checked(sparse.load_npz(stream)))


def checked(values: _Item) -> _Item:
    """Return `values`, after checking its indices if it is a compressed sparse matrix.

    SciPy trusts those indices, so with a damaged file it would read beyond its arrays.
    """
    if hasattr(values, "check_format"):
        values.check_format(full_check=True)
        # SciPy skips this check if the last offset says that there are no entries.
        if (np.diff(values.indptr) < 0).any():  # type: ignore[attr-defined]
            raise DataError("The offsets of its sparse matrix are damaged. Copy the file again.")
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
