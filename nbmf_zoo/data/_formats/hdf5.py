"""What the readers of HDF5 files share: opening one, and reading its labels and sparse matrices."""

import io
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from nbmf_zoo.data._formats.arrays import checked
from nbmf_zoo.data._formats.request import content, is_zipped
from nbmf_zoo.data._memory import require_memory, require_room_for

if TYPE_CHECKING:
    import h5py

HDF5 = b"\x89HDF"
_BYTES_PER_LABEL = 100


def opened(path: Path) -> "h5py.File":
    """Return the file, open for reading. A gzipped one is unpacked in memory."""
    import h5py  # Slow to import.

    return h5py.File(io.BytesIO(content(path)) if is_zipped(path) else path, "r")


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
