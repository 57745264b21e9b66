"""What the readers of HDF5 files share: opening one, and reading its labels and sparse matrices."""

import io
import mmap
import struct
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from nbmf_zoo.data._errors import DataError
from nbmf_zoo.data._formats.arrays import checked
from nbmf_zoo.data._formats.request import content, is_zipped
from nbmf_zoo.data._memory import require_memory, require_room_for

if TYPE_CHECKING:
    import h5py

HDF5 = b"\x89HDF"
_BYTES_PER_LABEL = 100
# The start of a global heap, and the number and size with which it and each of its entries begin.
_HEAP, _ENTRY = b"GCOL\x01\0\0\0", struct.Struct("<H6xQ")


def opened(path: Path, vetted: bool = True) -> "h5py.File":
    """Return the file, open for reading. A gzipped one is unpacked in memory.

    Unless it is `vetted`, which takes a pass over its bytes, none of its texts may be read.
    """
    import h5py  # Slow to import.

    if is_zipped(path):
        _check_heaps(unpacked := content(path))
        return h5py.File(io.BytesIO(unpacked), "r")
    if vetted:
        with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as raw:
            _check_heaps(raw)
    return h5py.File(path, "r")


def _check_heaps(raw: bytes | mmap.mmap) -> None:
    """Raise a `DataError` unless the entries of each heap of texts follow on to its end.

    The HDF5 library loops for ever at an entry of no length.
    """
    start = -1
    while (start := raw.find(_HEAP, start + 1)) >= 0:
        place, end = start + _ENTRY.size, start + _ENTRY.unpack_from(raw, start)[1]
        while place + _ENTRY.size <= end:
            number, size = _ENTRY.unpack_from(raw, place)
            # The entry with the number 0 is the free space, whose size includes its own header.
            place += _ENTRY.size + size + -size % 8 if number else size
            if place > end or not (number or size):
                raise DataError("One of its heaps of texts is damaged. Copy the file again.")


def labels_in(dataset: "h5py.Dataset") -> list[Any]:
    """Return the entries of a vector, with bytes decoded as UTF-8."""
    require_memory(_BYTES_PER_LABEL * dataset.size, "Its labels", "The file may be damaged.")
    entries = np.ravel(dataset[()]).tolist()
    return [one.decode(errors="replace") if isinstance(one, bytes) else one for one in entries]


def compressed(group: "h5py.Group", shape: tuple[int, int], by_row: bool) -> sparse.sparray:
    """Return the sparse matrix whose `data`, `indices` and `indptr` are in the group."""
    parts = [group[name] for name in ("data", "indices", "indptr")]
    require_room_for(shape, max(part.size for part in parts))
    kind = sparse.csr_array if by_row else sparse.csc_array
    return checked(kind(tuple(part[()] for part in parts), shape))
