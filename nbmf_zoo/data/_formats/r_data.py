"""The reader of R's `.rda` and `.rds` files."""

import re
from collections.abc import Iterator, Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from nbmf_zoo.data._convert import as_matrix
from nbmf_zoo.data._formats._tables.frames import from_frame
from nbmf_zoo.data._formats.arrays import checked
from nbmf_zoo.data._formats.r_objects import r_objects
from nbmf_zoo.data._formats.request import Request
from nbmf_zoo.data._matrix import Matrix
from nbmf_zoo.data._memory import require_room_for

# The sparse classes of R's package Matrix. Their three letters give the values' type, the structure
# (general, symmetric or triangular) and the layout (by column, by row or as triplets).
_SPARSE = re.compile(r".[gst][CRT]Matrix")


def read_r(request: Request) -> Matrix:
    """Return one matrix or data frame of an R file, which may lie inside nested lists.

    Without a `key`, a matrix is preferred to a data frame, unless a long table is asked for.
    """
    objects = r_objects(request.path)
    while (
        isinstance(objects, Mapping)
        and len(objects) == 1
        and isinstance(inner := next(iter(objects.values())), Mapping)
    ):
        objects = inner
    found = dict(_tables(objects, ""))
    if request.key is None:
        # Beside other tables, a symmetric or triangular matrix is most likely derived from them.
        found = {name: one for name, one in found.items() if not _is_unusual(one)} or found
    matrices = {name: one for name, one in found.items() if not isinstance(one, pd.DataFrame)}
    name = request.pick(
        matrices if matrices and request.key is None and not request.long else found, "matrix"
    )
    if request.key is None and len(found) > 1:
        request.notes.append(f"Read the matrix {name!r}, and set the data frames aside.")
    one = found[name]
    if isinstance(one, pd.DataFrame):
        # R numbers unnamed rows from 1.
        unnamed = one.index.equals(pd.RangeIndex(1, len(one) + 1))
        one = one.reset_index(drop=True) if unnamed else one.rename(index=str)
        return from_frame(request, one.rename(columns=str))
    request.refuse("an R matrix", "decimal", "row_labels", "long")
    return _from_sparse(one) if hasattr(one, "Dim") else as_matrix(one, transpose=False)


def _tables(item: object, name: str) -> Iterator[tuple[str, Any]]:
    """Yield every matrix and data frame in `item`, named by its path, as in `outer/inner`."""
    if isinstance(item, Mapping):
        for inner, value in item.items():
            yield from _tables(value, f"{name}/{inner}" if name else str(inner))
    elif getattr(item, "ndim", None) == 2 or _SPARSE.fullmatch(_class(item)):
        yield name, item


def _is_unusual(item: object) -> bool:
    """Return whether `item` is a sparse matrix that is symmetric, triangular or stored by row."""
    return not hasattr(item, "ndim") and _class(item)[1:3] not in ("gC", "gT")


def _class(item: object) -> str:
    """Return the name of an S4 object's R class, or an empty string for anything else."""
    return str(np.ravel(getattr(item, "class", ""))[0])


def _from_sparse(stored: SimpleNamespace) -> Matrix:
    """Return a sparse matrix of R's package Matrix, given its slots.

    What R leaves implicit is filled in: the other half of a symmetric matrix, the unit diagonal of
    a triangular one, and the ones of a pattern.
    """
    shape = tuple(map(int, stored.Dim))
    kind, structure, layout = tuple(_class(stored)[:3])
    indices = stored.j if layout == "R" else stored.i
    require_room_for(shape, len(indices))
    values = np.ma.filled(getattr(stored, "x", np.ones(len(indices))).astype(float), np.nan)
    if layout == "T":
        cells = sparse.coo_array((values, (stored.i, stored.j)), shape)
    else:
        compressed = sparse.csr_array if layout == "R" else sparse.csc_array
        cells = checked(compressed((values, indices, stored.p), shape))
    names = stored.Dimnames.values() if isinstance(stored.Dimnames, Mapping) else stored.Dimnames
    rows, columns = (None if labels is None else list(map(str, labels)) for labels in names)
    if structure == "s":
        cells = _joined(cells, sparse.triu(cells, 1).T, sparse.tril(cells, -1).T)
        rows, columns = rows or columns, columns or rows
    elif structure == "t" and stored.diag[0] == "U":
        cells = _joined(cells, sparse.eye_array(shape[0]))
    cells = cells.tocsr()
    if kind in "ln":
        # A cell that is listed twice is still just true.
        cells.data = np.minimum(cells.data, 1)
    return as_matrix(cells, rows=rows, columns=columns)


def _joined(*parts: sparse.sparray) -> sparse.coo_array:
    """Return the sum of sparse matrices with their stored zeros kept, which `+` would drop.

    Those zeros are observations where absent cells are missing.
    """
    listed = [(part.data, part.row, part.col) for part in map(sparse.coo_array, parts)]
    values, rows, columns = map(np.concatenate, zip(*listed, strict=True))
    return sparse.coo_array((values, (rows, columns)), parts[0].shape)
