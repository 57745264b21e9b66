"""R's `.rda` and `.rds` files."""

import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from nbmf_zoo.data._convert import as_matrix
from nbmf_zoo.data._formats.arrays import checked
from nbmf_zoo.data._formats.frames import from_frame
from nbmf_zoo.data._formats.request import Request
from nbmf_zoo.data._matrix import Matrix
from nbmf_zoo.data._memory import require_room_for


def r_objects(path: Path) -> Any:
    import rdata  # Slow to import.

    with warnings.catch_warnings():
        # R classes with no Python counterpart come back as plain containers, which will do.
        warnings.simplefilter("ignore")
        return rdata.read_rda(path, default_encoding="utf8")


def read_r(request: Request) -> Matrix:
    objects = r_objects(request.path)
    while (
        isinstance(objects, Mapping)
        and len(objects) == 1
        and isinstance(inner := next(iter(objects.values())), Mapping)
    ):
        objects = inner
    found = dict(_tables(objects, ""))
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
    return _from_sparse(one) if hasattr(one, "Dim") else as_matrix(one)


def _tables(item: Any, name: str) -> Iterator[tuple[str, Any]]:
    if isinstance(item, Mapping):
        for inner, value in item.items():
            yield from _tables(value, f"{name}/{inner}" if name else str(inner))
    elif getattr(item, "ndim", None) == 2 or _class(item)[1:] in ("gCMatrix", "gTMatrix"):
        yield name, item


def _class(item: Any) -> str:
    return str(np.ravel(getattr(item, "class", ""))[0])


def _from_sparse(stored: Any) -> Matrix:
    shape = tuple(map(int, stored.Dim))
    require_room_for(shape, len(stored.i))
    values = np.ma.filled(getattr(stored, "x", np.ones(len(stored.i))).astype(float), np.nan)
    parts = (values, stored.i, stored.p) if hasattr(stored, "p") else (values, (stored.i, stored.j))
    names = stored.Dimnames.values() if isinstance(stored.Dimnames, Mapping) else stored.Dimnames
    rows, columns = (None if labels is None else map(str, labels) for labels in names)
    return as_matrix(checked(sparse.csc_array(parts, shape)), rows=rows, columns=columns)
