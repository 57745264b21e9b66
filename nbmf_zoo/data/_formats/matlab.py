"""The reader of MATLAB's files, of every version."""

import io
import re
import struct
import warnings
import zlib
from collections.abc import Callable
from contextlib import suppress
from typing import IO, TYPE_CHECKING, TypeVar

import numpy as np
from scipy import sparse

from nbmf_zoo.data._convert import as_matrix
from nbmf_zoo.data._errors import DataError
from nbmf_zoo.data._formats.arrays import checked
from nbmf_zoo.data._formats.hdf5 import opened
from nbmf_zoo.data._formats.request import Request
from nbmf_zoo.data._matrix import Matrix
from nbmf_zoo.data._memory import require_room_for

if TYPE_CHECKING:
    import h5py

_Item = TypeVar("_Item")
_MATLAB_NUMBERS = re.compile(r"double|single|logical|sparse|u?int\d+")
# In format 5: the header's length, the type of a zipped element, and those of numbers and text.
_HEADER, _ZIPPED, _PLAIN = 128, 15, {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}


def read_mat(request: Request) -> Matrix:
    """Return one numeric matrix of a MATLAB file, without loading the other variables."""
    from scipy import io as files  # Slow to import.

    with request.path.open("rb") as stream:
        if (version := files.matlab.matfile_version(stream)[0]) == 2:
            return _read_new_mat(request)
        found = {
            name: (shape, kind)
            for name, shape, kind in _variables(stream)
            if len(shape) == 2 and _MATLAB_NUMBERS.fullmatch(kind)
        }
        name = _pick_matrix(request, found, lambda facts: facts[0])
        require_room_for(found[name][0], 0 if found[name][1] in ("sparse", "logical") else None)
        source = _vetted(stream, name) if version == 1 else stream
        with warnings.catch_warnings():
            # SciPy warns that the class of its sparse results will change. Either class will do.
            warnings.simplefilter("ignore", DeprecationWarning)
            return as_matrix(checked(files.loadmat(source, variable_names=[name])[name]))


def _vetted(stream: IO[bytes], name: str) -> IO[bytes]:
    """Return one numeric variable of a file in format 5, as a file of its own.

    SciPy takes the type of each of a variable's parts on trust, and an unknown one crashes the
    process. So this raises a `DataError` at such a type.
    """
    from scipy.io import matlab  # Slow to import.

    alone = next(own for found, own in matlab.varmats_from_mat(stream) if found == name).getvalue()
    header, element = alone[:_HEADER], alone[_HEADER:]
    tag = struct.Struct("<II" if header.endswith(b"IM") else ">II")
    if tag.unpack_from(element)[0] == _ZIPPED:
        element = zlib.decompress(element[tag.size :])
    place = tag.size
    while place + tag.size <= len(element):
        kind, size = tag.unpack_from(element, place)
        if kind & 0xFFFF not in _PLAIN:
            raise DataError(f"The variable {name!r} is damaged: a part of it is of no known type.")
        # A part of up to four bytes keeps its length in the upper half of its type.
        place += tag.size + (0 if kind >> 16 else size + -size % tag.size)
    return io.BytesIO(header + element)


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

    with opened(request.path) as file:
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
