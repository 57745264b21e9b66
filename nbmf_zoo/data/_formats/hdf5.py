"""What the readers of HDF5 files share: opening one, and reading its labels and sparse matrices."""

import io
import re
import struct
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from nbmf_zoo.data._errors import DataError
from nbmf_zoo.data._formats.arrays import checked
from nbmf_zoo.data._formats.decoding import WRONG_ENCODING
from nbmf_zoo.data._formats.request import Request, content, is_zipped
from nbmf_zoo.data._memory import require_memory, require_room_for

if TYPE_CHECKING:
    import h5py

HDF5 = b"\x89HDF"
_BYTES_PER_LABEL = 100
_CHUNK = 2**22
# The start of a global heap, and the number and size with which it and each of its entries begin.
_HEAP, _ENTRY = b"GCOL\x01\0\0\0", struct.Struct("<H6xQ")


def opened(path: Path, vetted: bool = True) -> "h5py.File":
    """Return the file, open for reading. A gzipped one is unpacked in memory.

    Unless it is `vetted`, which takes a pass over its bytes, none of its texts may be read.
    """
    import h5py  # Slow to import.

    if is_zipped(path):
        _check_heaps(unpacked := io.BytesIO(content(path)))
        return h5py.File(unpacked, "r")
    if vetted:
        with path.open("rb") as file:
            _check_heaps(file)
    return h5py.File(path, "r")


def _check_heaps(file: IO[bytes]) -> None:
    """Raise a `DataError` unless the entries of each heap of texts follow on to its end.

    The HDF5 library loops for ever at an entry of no length.
    """
    for offset in range(0, file.seek(0, io.SEEK_END), _CHUNK):
        file.seek(offset)
        for heap in re.finditer(_HEAP, file.read(_CHUNK + len(_HEAP) - 1)):
            place = file.seek(offset + heap.start())
            place, end = place + _ENTRY.size, place + _ENTRY.unpack(file.read(_ENTRY.size))[1]
            while place + _ENTRY.size <= end:
                file.seek(place)
                number, size = _ENTRY.unpack(file.read(_ENTRY.size))
                # The entry numbered 0 is the free space, whose size includes its own header.
                place += _ENTRY.size + size + -size % 8 if number else size
                if place > end or not (number or size):
                    raise DataError("One of its heaps of texts is damaged. Copy the file again.")


def labels_in(request: Request, dataset: "h5py.Dataset") -> list[Any]:
    """Return the entries of a vector, or of its first field, with bytes decoded as text."""
    require_memory(_BYTES_PER_LABEL * dataset.size, "Its labels", "The file may be damaged.")
    entries = np.ravel(dataset[dataset.dtype.names[0] if dataset.dtype.names else ()]).tolist()
    request.decodes, encoding = True, request.encoding or "utf-8"
    try:
        return [one.decode(encoding) if isinstance(one, bytes) else one for one in entries]
    except UnicodeDecodeError as error:
        label = error.object[:40]
        raise DataError(f"The label {label!r} is not valid {encoding}. {WRONG_ENCODING}") from None


def compressed(group: "h5py.Group", shape: tuple[int, int], by_row: bool) -> sparse.sparray:
    """Return the sparse matrix whose `data`, `indices` and `indptr` are in the group."""
    parts = [group[name] for name in ("data", "indices", "indptr")]
    # HDF5 would make up all the entries of an array whose length is damaged, which takes minutes.
    if parts[0].shape != parts[1].shape or parts[2].shape != (shape[not by_row] + 1,):
        raise DataError("The arrays of its sparse matrix do not fit each other, so it is damaged.")
    require_room_for(shape, parts[0].size)
    kind = sparse.csr_array if by_row else sparse.csc_array
    return checked(kind(tuple(part[()] for part in parts), shape))


class SparseRows:
    """A sparse matrix in an HDF5 `group`, to be read by slices of rows if it is CSR."""

    def __init__(self, group: "h5py.Group", format: str, shape: tuple[int, int]) -> None:
        self.group, self.format, self.shape = group, format, shape
        self.parts = [group[name] for name in ("data", "indices", "indptr")]

    def __getitem__(self, rows: slice) -> sparse.csr_array:
        starts = self.parts[2][rows.start : rows.stop + 1]
        require_room_for(shape := (rows.stop - rows.start, self.shape[1]), starts[-1] - starts[0])
        entries = (part[starts[0] : starts[-1]] for part in self.parts[:2])
        return sparse.csr_array((*entries, starts - starts[0]), shape)
