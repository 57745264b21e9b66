"""Readers of single-cell matrices: AnnData, 10x Genomics and loom."""

import html
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from nbmf_zoo.data._convert import as_matrix, check_shape
from nbmf_zoo.data._errors import DataError, listed
from nbmf_zoo.data._formats.decoding import text_of
from nbmf_zoo.data._formats.hdf5 import HDF5, compressed, labels_in, opened
from nbmf_zoo.data._formats.market import read_mtx
from nbmf_zoo.data._formats.request import Request, content
from nbmf_zoo.data._matrix import Matrix
from nbmf_zoo.data._memory import require_room_for

if TYPE_CHECKING:
    import h5py

_MATRIX = "matrix.mtx"
_CELLS_AT_ONCE = 2**24
# The attributes that may label a loom file's rows and its columns, in order of preference.
_LOOM_LABELS = {
    "row_attrs": ("Gene", "var_names", "gene_names", "Accession"),
    "col_attrs": ("CellID", "obs_names", "cell_names"),
}


def read_h5ad(request: Request) -> Matrix:
    with opened(request.path) as file:
        element, rows, columns = h5ad_parts(request, file)
        layout = sparse_layout(element)
        _require_shape(layout[1] if layout else element.shape, [rows, columns])
        if layout:
            values = compressed(element, layout[1], by_row=layout[0] == "csr")
        else:
            require_room_for(element.shape)
            values = element[()]
        return as_matrix(values, rows=rows, columns=columns)


def h5ad_parts(request: Request, file: "h5py.File") -> tuple[Any, Any, Any]:
    """Return the unread HDF5 element of the matrix that is asked for, and its two sets of labels.

    The request's `key` names a layer or `"raw"`. Without one, the matrix is `X`. Before version
    0.7, AnnData wrote `raw.X` for `raw/X`, and each table as records that begin with their label.
    """
    raw = "raw." if "raw.X" in file else "raw/"
    found = {"X": file["X"]} if "X" in file else {}
    found |= dict(file.get("layers", {})) | ({"raw": file[f"{raw}X"]} if f"{raw}X" in file else {})
    name, labels = _layer(request, found, "X"), []
    for table in (file["obs"], file[f"{raw}var" if name == "raw" else "var"]):
        index = table if hasattr(table, "dtype") else table[table.attrs["_index"]]
        if "categories" in getattr(index, "keys", tuple)():
            labels.append(np.take(labels_in(request, index["categories"]), index["codes"]).tolist())
        else:
            labels.append(labels_in(request, index if hasattr(index, "dtype") else index["values"]))
    return found[name], *labels


def sparse_layout(element: "h5py.Dataset | h5py.Group") -> tuple[str, tuple[int, int]] | None:
    """Return `"csr"` or `"csc"` and the shape of a matrix in an `.h5ad` file, if it is sparse."""
    if hasattr(element, "dtype"):
        return None
    old = "h5sparse_format" in element.attrs
    layout = element.attrs["h5sparse_format" if old else "encoding-type"]
    rows, columns = element.attrs["h5sparse_shape" if old else "shape"]
    layouts = {b"csr": "csr", b"csc": "csc"}
    return layouts[np.bytes_(layout)[:3]], (int(rows), int(columns))


def read_loom(request: Request) -> Matrix:
    """Return a loom file's genes × cells as a sparse matrix, though the file stores every cell."""
    with opened(request.path) as file:
        found = {"matrix": file["matrix"], **file.get("layers", {})}
        stored = found[_layer(request, found, "matrix")]
        check_shape(stored.shape)
        require_room_for(stored.shape, 0)
        labels = []
        for group, names in _LOOM_LABELS.items():
            name = next((name for name in names if f"{group}/{name}" in file), None)
            labels.append(
                list(map(_unescaped, labels_in(request, file[group][name]))) if name else None
            )
        _require_shape(stored.shape, labels)
        height, blocks = max(1, _CELLS_AT_ONCE // stored.shape[1]), []
        for top in range(0, len(stored), height):
            block = stored[top : top + height]
            blocks.append(sparse.csr_array(block, dtype=np.promote_types(block.dtype, np.float32)))
            require_room_for(stored.shape, sum(block.nnz for block in blocks))
    return as_matrix(sparse.vstack(blocks), rows=labels[0], columns=labels[1])


def _require_shape(shape: tuple[int, ...], labels: list[Any]) -> None:
    """Raise a `DataError` if the labels show a shape to be damaged, before any cell is read."""
    if any(n != len(one) for n, one in zip(shape, labels, strict=True) if one):
        raise DataError(f"Its labels do not fit its matrix, whose shape is {shape}.")


def _unescaped(label: object) -> object:
    """Return a loom file's label, in which `&#945;` and the like stand for letters beyond ASCII."""
    if not isinstance(label, str):
        return label
    return re.sub(r"&#?\w+;", lambda escape: html.unescape(escape[0]), label)


def _layer(request: Request, found: dict[str, Any], main: str) -> str:
    """Return the name of the layer to read. Without a `key` it is `main`, with a note of others."""
    if request.key is not None or main not in found:
        return request.pick(found, "matrix")
    if len(found) > 1:
        request.notes.append(f"Read {main}. For {listed(list(found)[1:], 20)}, pass key=.")
    return main


def read_10x(request: Request) -> Matrix:
    """Return genes × cells from a 10x `.h5` file, or from a `matrix.mtx` and the files beside it.

    Several samples may share a folder, each with a prefix to its three files.
    """
    path = request.path
    if path.is_file() and content(path, len(HDF5)) == HDF5:
        return _read_10x_h5(request)
    folder = path if path.is_dir() else path.parent
    found = {
        one.name.rpartition(_MATRIX)[0]: one
        for ending in (".gz", "")
        for one in sorted(folder.glob(f"*{_MATRIX}{ending}"))
    }
    own = [prefix for prefix in found if path.is_file() and path.name.startswith(prefix)]
    if own and request.key is None:
        prefix = max(own, key=len)
    else:
        keys = {prefix.rstrip("_.-"): prefix for prefix in found}
        prefix = keys[request.pick(keys, _MATRIX)]
    # A lone matrix may be labelled by files with any prefix.
    features, barcodes = (
        _fields_beside(request, folder, [prefix, *["*"] * (len(found) == 1)], names)
        for names in (("features.tsv", "genes.tsv"), ("barcodes.tsv",))
    )
    _note_kinds(request, [fields[2] for fields in features if len(fields) > 2])
    return as_matrix(
        read_mtx(request, found[prefix]),
        rows=[fields[min(1, len(fields) - 1)] for fields in features],
        columns=[fields[0] for fields in barcodes],
    )


def _fields_beside(
    request: Request, folder: Path, prefixes: list[str], names: tuple[str, ...]
) -> list[list[str]]:
    """Return the lines, cut at tabs, of the one file with one of these names after a prefix."""
    files = {path.name.removesuffix(".gz"): path for path in sorted(folder.iterdir())[::-1]}
    for prefix in prefixes:
        found = [
            path
            for own, path in files.items()
            if any(own.endswith(name) if prefix == "*" else own == prefix + name for name in names)
        ]
        if len(found) == 1:
            return [line.split("\t") for line in text_of(request, found[0]).split("\n") if line]
    wanted = " or ".join(prefixes[0] + name for name in names)
    raise DataError(f"A 10x folder holds one {wanted}, and this has {len(found)}.")


def _read_10x_h5(request: Request) -> Matrix:
    """Return the group `matrix` of Cell Ranger 3 and later, or one genome of Cell Ranger 2."""
    with opened(request.path) as file:
        found = {name: file[name] for name in file if f"{name}/indptr" in file}
        group = found[request.pick(found, "matrix")]
        names = ("features/name", "gene_names", "features/id", "genes")
        rows = labels_in(request, group[next((name for name in names if name in group), names[0])])
        if "features/feature_type" in group:
            _note_kinds(request, labels_in(request, group["features/feature_type"]))
        columns = labels_in(request, group["barcodes"])
        values = compressed(group, (len(rows), len(columns)), by_row=False)
    return as_matrix(values, rows=rows, columns=columns)


def _note_kinds(request: Request, kinds: list[str]) -> None:
    if len(distinct := dict.fromkeys(kinds)) > 1:
        request.notes.append(f"Its rows are features of several kinds: {listed(distinct)}.")
