"""Opens a file or an array as a `Stream`, without reading its cells into memory."""

import os
import tempfile
import threading
import warnings
import weakref
from collections.abc import Callable, Hashable, Iterable
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypeGuard, TypeVar

import numpy as np
import pandas as pd

from nbmf_zoo.core.calls import assignment, not_default
from nbmf_zoo.core.file_formats import FORMATS
from nbmf_zoo.data._convert import as_matrix, check_shape, labels_of, matrix_of
from nbmf_zoo.data._errors import DataError, listed, require_absent
from nbmf_zoo.data._formats._tables.frames import from_frame, from_same_fields
from nbmf_zoo.data._formats._tables.margins import counters, names_a_margin, names_a_total, sums_up
from nbmf_zoo.data._formats._tables.measurements import joined
from nbmf_zoo.data._formats.arrays import announced, checked
from nbmf_zoo.data._formats.cells import h5ad_parts, sparse_layout
from nbmf_zoo.data._formats.detect import format_of
from nbmf_zoo.data._formats.hdf5 import SparseRows, opened
from nbmf_zoo.data._formats.orientation import TURN_IT, kind_of_rows
from nbmf_zoo.data._formats.request import Request, damage_reported, is_zipped, optional
from nbmf_zoo.data._joined import file_names, one_after_another
from nbmf_zoo.data._origin import with_origin
from nbmf_zoo.data._sources import Mapped, Reopened, Sliced
from nbmf_zoo.data._stream import Stream

if TYPE_CHECKING:
    from anndata import AnnData
    from pyarrow.parquet import ParquetFile

_CELLS_AT_ONCE = 2**22
_Result = TypeVar("_Result")


def stream(
    source: object,
    *,
    columns: Iterable[Hashable] | None = None,
    key: str | None = None,
    absent: Literal["zero", "missing"] | None = None,
    row_labels: bool | None = None,
) -> Stream:
    """Open a matrix that is too large for memory, to be read a block of rows at a time.

    Args:
        source: The path of a `.npy`, `.h5ad` or Parquet file; a list of such paths, whose rows
            follow each other; a memory-mapped array; a backed `AnnData`; or anything that
            `as_matrix` takes. If files share a row label, all get their file's name in front.
        columns: The labels of the columns to take from the files. By default they are those of the
            first file, and the others must have the same, in any order.
        key: The layer of an `.h5ad` file.
        absent: Whether an entry that a sparse matrix does not store is `"zero"` or `"missing"`.
        row_labels: Whether the first column of a Parquet file holds the row labels.

    Raises:
        DataError: If a file is of another kind, has other columns, or cannot be read by rows. Bad
            cells are found only when they are read.

    Examples:
        >>> import nbmf_zoo as nz
        >>> import numpy as np
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     np.save(f"{folder}/counts.npy", np.arange(12).reshape(4, 3))
        ...     X = nz.stream(f"{folder}/counts.npy")
        ...     block = X[2:]
        >>> X
        <Stream: 4 rows × 3 columns, not in memory>
        >>> block.values.tolist()
        [[6.0, 7.0, 8.0], [9.0, 10.0, 11.0]]
    """
    require_absent(absent)
    options: Any = {"key": key, "absent": absent, "row_labels": row_labels}
    paths: Any = [source] if isinstance(source, str | os.PathLike) else source
    are_paths = isinstance(paths, list | tuple) and all(
        isinstance(p, str | os.PathLike) for p in paths
    )
    if are_paths and not paths:
        raise DataError("The list of files is empty.")
    if are_paths and (paths is source or columns is not None):
        names = file_names(list(map(Path, paths)))
        parts = {name: stream(path, **options) for name, path in zip(names, paths, strict=True)}
        X = one_after_another(parts, columns)
        wanted = None if columns is None else X.columns.tolist()
        code = assignment(
            "X", "nz.stream", names, **not_default(stream, options | {"columns": wanted})
        )
        return with_origin(X, source=", ".join(names), code=code)
    if are_paths:
        X = _of_file(Path(paths[0]).expanduser(), key, row_labels=row_labels)
    elif key is not None or row_labels is not None or columns is not None:
        raise ValueError(
            "key is for the path of an .h5ad file, row_labels of a Parquet file, and "
            "columns of any file."
        )
    elif isinstance(source, Stream):
        X = source
    elif isinstance(source, np.memmap):
        X = replace(_of_array(source), _read=Mapped.of(source))
    elif _is_backed(source):
        X = _of_backed(source)
    else:
        whole = as_matrix(source)
        X = _of_array(whole.values, whole.rows, whole.columns)
        facts = {"exposure": whole.exposure} | whole._facts()
        X = replace(X, absent=whole.absent, positional=whole.positional, **facts)
    if absent and not X.is_sparse:
        raise ValueError(f"absent={absent!r} is for sparse input. In dense input, NaN is missing.")
    X = X if absent is None else replace(X, absent=absent)
    if not are_paths:
        return X
    name, given = Path(paths[0]).name, not_default(stream, options | {"columns": None})
    return with_origin(X, source=name, code=assignment("X", "nz.stream", name, **given))


def is_on_disk(X: object) -> bool:
    """Return whether `X` is a `Stream`, a memory-mapped array or a whole backed `AnnData`."""
    return isinstance(X, Stream | np.memmap) or (_is_backed(X) and not X.is_view)


def streamed_if_possible(X: object) -> Any:
    """Return a `Stream` if `X` is on disk and can be read by rows, and otherwise a `Matrix`."""
    if is_on_disk(X):
        with suppress(DataError):
            return stream(X)
    return as_matrix(X)


def _is_backed(X: object) -> TypeGuard["AnnData"]:
    """Return whether `X` is an AnnData whose matrix stays in its file."""
    return getattr(X, "isbacked", False) is True


def _of_array(
    values: Any, rows: Iterable[Hashable] | None = None, columns: Iterable[Hashable] | None = None
) -> Stream:
    """Return a stream over anything that has a shape and can be sliced by rows.

    That may be a NumPy or CSR array, an HDF5 data set, or AnnData's sparse data set on disk.
    """
    layout = getattr(values, "format", None)
    if layout not in (None, "csr"):
        raise DataError(
            "It is stored column by column, so its rows cannot be read in blocks. Save it again "
            "after adata.X = adata.X.tocsr()."
        )
    check_shape(shape := tuple(map(int, values.shape)))
    return Stream(
        labels_of(rows, shape[0], "row"),
        labels_of(columns, shape[1], "column"),
        positional=(rows is None, columns is None),
        _read=Sliced(values),
        _entries=layout and (values.group["data"].size if hasattr(values, "group") else values.nnz),
    )


def _of_backed(adata: Any) -> Stream:
    if adata.is_view:
        raise DataError(
            "A view of a backed AnnData can only be read whole. Write it to a file of its own "
            "with view.copy(filename=...), or pass view.to_memory()."
        )
    X = _of_array(matrix_of(adata), adata.obs_names, adata.var_names)
    # `adata.X` is looked up at every read, because that reopens the file if it has been closed.
    opener = partial(_of_file, Path(adata.filename).resolve(), None, quiet=True)
    return replace(X, _read=Reopened(lambda top, end: checked(adata.X[top:end]), opener, X.shape))


def _of_file(
    path: Path, key: str | None, quiet: bool = False, row_labels: bool | None = None
) -> Stream:
    """Return a stream over a file, whose format is told by its first bytes.

    Errors name the file, whether they arise on opening it or on reading rows later.
    """
    request, kind = Request(path, key=key, row_labels=row_labels), "matrix"

    def reported(action: Callable[..., _Result], *arguments: object) -> _Result:
        try:
            with damage_reported(kind):
                return action(*arguments)
        except DataError as error:
            raise type(error)(f"{path.name}: {error}") from None

    kind = reported(format_of, request)
    if path.is_dir() or is_zipped(path) or not FORMATS[kind].streams:
        endings = ", ".join(one.endings[0] for one in FORMATS.values() if one.streams)
        raise DataError(
            f"{path.name}: Only {endings} files can be streamed, and no folder or gzipped file. "
            "Convert it, or use nbmf_zoo.read."
        )
    reported(request.refuse, kind, *{"key", "row_labels"} - set(FORMATS[kind].options))
    # A notebook holds its last error, which would keep a refused file open and block saving it.
    with ExitStack() as closed_on_error:
        X = reported(_OPENERS[kind], request, closed_on_error)
        closed_on_error.pop_all()
    if features := kind_of_rows(X):  # type: ignore[arg-type]
        request.notes.append(TURN_IT.format(features))
    if request.notes and not quiet:
        warnings.warn(f"{path.name}: {' '.join(dict.fromkeys(request.notes))}", stacklevel=3)
    opener = partial(_of_file, path.resolve(), key, quiet=True, row_labels=row_labels)
    return replace(X, _read=Reopened(partial(reported, X._read), opener, X.shape))  # type: ignore[arg-type]


def _open_npy(request: Request, closed_on_error: ExitStack) -> Stream:
    # A mapped array cannot be closed safely, so the header is checked before the file is mapped.
    with request.path.open("rb") as file:
        check_shape(announced(file))
    mapped = np.load(request.path, mmap_mode="r")
    return replace(_of_array(mapped), _read=Mapped.of(mapped))


def _open_h5ad(request: Request, closed_on_error: ExitStack) -> Stream:
    element, rows, columns = h5ad_parts(
        request, closed_on_error.enter_context(opened(request.path))
    )
    layout = sparse_layout(element)
    return _of_array(SparseRows(element, *layout) if layout else element, rows, columns)


def _open_parquet(request: Request, closed_on_error: ExitStack) -> Stream:
    """Return a stream over a Parquet file.

    Parquet is stored by column, so each row group is copied row by row to a temporary file on first
    use. The first rows decide which fields hold labels and which text, by the rules of `read`.
    """
    arrow, parquet = (optional(name, "parquet") for name in ("pyarrow", "pyarrow.parquet"))
    source = closed_on_error.enter_context(arrow.OSFile(str(request.path)))
    # By default PyArrow would buffer a whole row group, which may be the whole file.
    file = parquet.ParquetFile(source, buffer_size=2**14, pre_buffer=False)
    height, facts = max(1, _CELLS_AT_ONCE // file.metadata.num_columns), file.metadata
    check_shape((facts.num_rows, facts.num_columns))
    head = next(file.iter_batches(height)).to_pandas()
    columns = from_frame(request, head, whole=False).columns
    if not columns.is_unique:
        raise DataError(f"Its columns are repeated: {listed(columns[columns.duplicated()])}.")
    labels = _parquet_labels(request, file, head)
    ends = np.cumsum([facts.row_group(i).num_rows for i in range(facts.num_row_groups)])
    copy, copied = tempfile.TemporaryFile(), set[int]()  # noqa: SIM115  (the stream owns it)
    width = np.dtype(float).itemsize * len(columns)

    # The Parquet file and its copy each have one position, which two threads must not share.
    lock = threading.Lock()

    def read(top: int, end: int) -> np.ndarray:
        first, last = np.searchsorted(ends, [top, end - 1], "right")
        with lock:
            for group in sorted(set(range(first, last + 1)) - copied):
                done = int(ends[group - 1]) if group else 0
                copy.seek(done * width)
                for batch in file.iter_batches(height, [group]):
                    frame = batch.to_pandas()[columns]
                    copy.write(from_same_fields(request, frame, done).tobytes())
                    done += len(batch)
                copied.add(group)
            copy.seek(top * width)
            return np.frombuffer(copy.read((end - top) * width)).reshape(end - top, -1)

    weakref.finalize(read, copy.close)
    rows = labels_of(labels, facts.num_rows, "row")
    X = Stream(rows, columns, positional=(labels is None, False), _read=read)
    return X if labels is None else _without_margins(request, X)


def _without_margins(request: Request, X: Stream) -> Stream:
    """Return the stream without the unassigned reads, and the named rows that sum up the others.

    Only if a row has the name of such a margin are the rows read, to check its arithmetic.
    """
    labels = list(X.rows) if X.rows.dtype.kind == "O" else []
    aside, named = counters(labels), [i for i, one in enumerate(labels) if names_a_margin(one)]
    if named and len(rest := _without(X, aside + named)) > 1:
        counts, sums = rest._moments.counts, rest._moments.powers[0]
        aside += [i for i in named if sums_up(np.asarray(X[i])[0], labels[i], sums, counts)]
    if doubtful := [labels[i] for i in named if i not in aside and names_a_total(labels[i])]:
        request.notes.append(
            f"By their labels the rows include totals, but {listed(doubtful)} is not the sum of "
            "the others, and was kept."
        )
    if not 0 < len(aside) < len(X):
        return X
    request.notes.append(f"Set aside the rows that are no samples: {listed(X.rows[aside])}.")
    return _without(X, aside)


def _without(X: Stream, rows: list[int]) -> Stream:
    kept = np.delete(np.arange(len(X)), rows)
    return replace(X, rows=X.rows[kept], _read=lambda top, end: X[kept[top:end]].values)


def _parquet_labels(request: Request, file: "ParquetFile", head: pd.DataFrame) -> pd.Index | None:
    """Return all the row labels, or `None` if the file has none.

    They are the stored pandas index, or else the fields that labelled `head`, the first rows.
    """
    names = [str(head.columns[i]) for i in request.labelling]
    frame = file.read(names, use_pandas_metadata=True).to_pandas()
    labels = joined([np.asarray(column) for _, column in frame.items()])
    if len(frame) == file.metadata.num_rows and not frame.index.equals(pd.RangeIndex(len(frame))):
        labels = frame.index
    return labels


_OPENERS = {"npy": _open_npy, "h5ad": _open_h5ad, "parquet": _open_parquet}
