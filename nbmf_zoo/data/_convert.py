"""Converts the containers that users hold into the labelled matrix."""

import os
import warnings
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from numbers import Real
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from scipy import sparse

from nbmf_zoo.data._errors import DataError, listed, quoted, require_absent
from nbmf_zoo.data._facts import with_facts
from nbmf_zoo.data._formats.orientation import TURN_IT, kind_of_rows
from nbmf_zoo.data._long import ABSENT_NEEDED, pivot_frame, refuse_if_long
from nbmf_zoo.data._matrix import Key, Matrix
from nbmf_zoo.data._memory import require_room_for

if TYPE_CHECKING:
    from anndata import AnnData


class Unread(ABC):
    """A matrix that is not in memory. It lets `as_matrix` know a `Stream` without importing it."""

    @abstractmethod
    def __getitem__(self, key: Key) -> Matrix:
        """Read some rows, and return them as a `Matrix`."""


def as_matrix(
    X: object,
    *,
    rows: Iterable[Hashable] | None = None,
    columns: Iterable[Hashable] | None = None,
    absent: Literal["zero", "missing"] | None = None,
    long: bool | Sequence[Hashable] | None = None,
    layer: str | None = None,
    transpose: bool | None = None,
    exposure: object = None,
    sd: object = None,
    censored: object = None,
) -> Matrix:
    """Check `X`, and copy it into a labelled matrix.

    Args:
        X: A NumPy, masked or JAX array, nested lists, a SciPy sparse matrix, a pandas or Polars
            data frame, an xarray `DataArray` or an `AnnData`. NaN, `None`, `pd.NA` and masked
            entries are missing. A `Stream` is read whole.
        rows: Row labels, in place of those that `X` has.
        columns: Column labels, in place of those that `X` has.
        absent: For sparse input, whether an entry that is not stored is `"zero"` (the default) or
            `"missing"`. For a long table, it must say what a pair without a line is.
        long: Whether a data frame has a line for each cell, with its row, column and value. If it
            has other fields too, give those three by name or position. The labels keep their type.
            By default a frame that is plainly long is refused.
        layer: For an `AnnData`, the layer to take in place of its `X`, or `"raw"` for its `raw`.
        transpose: Whether to turn the matrix round, once it has its labels. By default it is not
            turned, and as in `read` a warning tells if its own labels show samples in the columns.
        exposure: For counts, the effort that multiplies their mean: a number for each row of the
            result, or a table that is laid out as `X` is. Labels are matched, here and below.
        sd: For measurements, each cell's known standard deviation: a table, or a number for each
            column of the result.
        censored: A table that is true where the true value is at most the one given, as it is
            under a detection limit.

    Returns:
        A `Matrix`, which is sparse if `X` is. If `X` is already one and no option is given, it is
        returned without a copy.

    Raises:
        DataError: If `X` is not a table of finite numbers, or a fact does not go with it.

    Examples:
        >>> import nbmf_zoo as nz
        >>> X = nz.as_matrix([[1, 0], [None, 1]], columns=["tax", "trade"])
        >>> X
        <Matrix: 2 rows × 2 columns, dense, 25.0% missing>
        >>> list(X.columns)
        ['tax', 'trade']
        >>> import pandas as pd
        >>> ratings = pd.DataFrame({"user": [7, 7, 9], "film": ["Up", "Big", "Up"], "stars": 4})
        >>> nz.as_matrix(ratings, long=True, absent="missing").to_frame()
            Up  Big
        7  4.0  4.0
        9  4.0  NaN
    """
    if any(fact is not None for fact in (exposure, sd, censored)):
        layout: Any = {"absent": absent, "long": long, "layer": layer, "transpose": transpose}

        def as_table(given: object) -> Matrix:
            table = as_matrix(given, long=False, transpose=False)
            return table.T if transpose and table.shape[1] > 1 else table

        facts = {"exposure": exposure, "sd": sd, "censored": censored}
        return with_facts(as_matrix(X, rows=rows, columns=columns, **layout), facts, as_table)
    is_new = not isinstance(X, Matrix | Unread) and rows is None
    if layer is not None:
        X = _layer_of(X, layer)
    if long is not None and long is not False:
        X = _pivoted(X, long, absent)
    elif long is None and isinstance(frame := _in_pandas(X), pd.DataFrame):
        refuse_if_long(frame)
    if isinstance(X, Unread):
        X = X[:]
    if isinstance(X, Matrix):
        if rows is None and columns is None and absent is None:
            return _oriented(X, transpose, is_new)
        absent = absent or (X.absent if X.is_sparse else None)
    require_absent(absent)
    values, own_rows, own_columns = _unwrap(X)
    check_shape(values.shape)
    require_room_for(values.shape, values.nnz if sparse.issparse(values) else None)
    if absent and not sparse.issparse(values):
        raise ValueError(f"absent={absent!r} is for sparse input. In dense input, NaN is missing.")
    labelled = Matrix(
        values,
        labels_of(own_rows if rows is None else rows, values.shape[0], "row"),
        labels_of(own_columns if columns is None else columns, values.shape[1], "column"),
    )
    matrix = Matrix(
        _as_floats(labelled),
        labelled.rows,
        labelled.columns,
        absent or "zero",
        X.exposure if isinstance(X, Matrix) else 1.0,
        (rows is None and own_rows is None, columns is None and own_columns is None),
    )
    if isinstance(X, Matrix):
        matrix = replace(matrix, **X._facts())
    matrix._refuse(np.isinf, "Replace it with a finite number, or with NaN if it is missing.")
    return _oriented(matrix, transpose, is_new)


def _oriented(X: Matrix, transpose: bool | None, is_new: bool) -> Matrix:
    """Return `X`, turned if that is asked for. Unasked, warn of new data that needs turning."""
    if transpose is None and is_new and not all(X.positional) and (kind := kind_of_rows(X)):
        way = "as_matrix(X, transpose=True) does so, and transpose=False says that it is right."
        warnings.warn(f"{TURN_IT.format(kind)} {way}", stacklevel=3)
    return X.T if transpose else X


def _in_pandas(X: Any) -> Any:
    """Return a Polars data frame as one of pandas, and anything else as it is."""
    if not hasattr(type(X), "get_columns"):
        return X
    return pd.DataFrame({column.name: column.to_numpy() for column in X.get_columns()})


def _pivoted(table: Any, long: object, absent: str | None) -> Matrix:
    """Return a long table as an unchecked sparse matrix."""
    if not isinstance(table := _in_pandas(table), pd.DataFrame):
        raise DataError(f"long is for a data frame, not a {type(table).__name__}.")
    if absent is None:
        raise DataError(ABSENT_NEEDED)
    return Matrix(*pivot_frame(table, long))


def _layer_of(adata: Any, layer: str) -> Matrix:
    """Return one layer of an AnnData, with its labels."""
    if not hasattr(adata, "layers"):
        raise DataError(f"layer is for an AnnData, not a {type(adata).__name__}.")
    names = [name for name in adata.layers if name is not None]
    if layer in names:
        return as_matrix(adata.layers[layer], rows=adata.obs_names, columns=adata.var_names)
    if layer == "raw" and adata.raw is not None:
        return as_matrix(adata.raw.X[:], rows=adata.obs_names, columns=adata.raw.var_names)
    known = listed([*names, *["raw"] * (adata.raw is not None)]) or "none"
    raise DataError(f"This AnnData has no layer {quoted(layer)}. It has: {known}.")


def _unwrap(X: Any) -> tuple[Any, Any, Any]:
    """Return the values of any container, and its row and column labels or `None` for each.

    xarray and AnnData objects are recognised by their classes' modules, so that those
    libraries need not be imported.
    """
    libraries = {kind.__module__.partition(".")[0] for kind in type(X).__mro__}
    if isinstance(X, Matrix):
        return X.values, None if X.positional[0] else X.rows, None if X.positional[1] else X.columns
    if isinstance(X, str | os.PathLike):
        raise DataError(f"Got the text {str(X)!r}, not a matrix. Open a file with nbmf_zoo.read.")
    if isinstance(X, pd.DataFrame):
        return _frame_values(X), X.index, X.columns
    if isinstance(frame := _in_pandas(X), pd.DataFrame):
        return _frame_values(frame), None, frame.columns
    if "xarray" in libraries and getattr(X, "ndim", None) == 2:
        return np.asarray(X), X.indexes.get(X.dims[0]), X.indexes.get(X.dims[1])
    if "anndata" in libraries:
        values = matrix_of(X)
        return _unwrap(X.to_memory().X if X.isbacked else values)[0], X.obs_names, X.var_names
    if sparse.issparse(X):
        return X, None, None
    if np.ma.isMaskedArray(X):
        data = X.data if X.dtype.kind in "biuf" else X.data.astype(object)
        return np.where(np.ma.getmaskarray(X), np.nan, data), None, None
    try:
        values = np.asarray(X)
    except ValueError as error:
        raise DataError("The rows differ in length. Fill the gaps with NaN.") from error
    # One piece of text would turn every number of a nested list into text.
    return np.asarray(X, dtype=object) if values.dtype.kind in "US" else values, None, None


def matrix_of(adata: "AnnData") -> Any:
    """Return an AnnData's `X` as it is stored, or raise a `DataError` if it has none."""
    # Without X, a backed AnnData raises `KeyError`, and one in memory gives `None`.
    with suppress(KeyError):
        if (values := adata.X) is not None:
            return values
    raise DataError("This AnnData has no X. Name one of its layers, with as_matrix(layer=...).")


def _frame_values(frame: pd.DataFrame) -> np.ndarray | sparse.coo_matrix:
    """Return a frame's values: sparse if every column is, and as objects unless all are numeric."""
    kinds = list(frame.dtypes)
    if kinds and all(isinstance(kind, pd.SparseDtype) and kind.fill_value == 0 for kind in kinds):
        return frame.sparse.to_coo()
    if all(kind.kind in "biuf" for kind in kinds):
        return frame.to_numpy(dtype=float, na_value=np.nan)
    return frame.to_numpy(dtype=object)


def check_shape(shape: tuple[int, ...]) -> None:
    """Raise a `DataError` unless the shape has two axes and neither is empty."""
    if len(shape) != 2:
        advice = " For one row, pass [row]." if len(shape) == 1 else ""
        raise DataError(f"Expected rows × columns, but the input has shape {shape}.{advice}")
    if 0 in shape:
        raise DataError(f"The matrix is empty: it has {shape[0]} rows and {shape[1]} columns.")


def labels_of(labels: Iterable[Hashable] | None, size: int, axis: str) -> pd.Index:
    """Return the `size` labels of an axis as a flat index, or a `RangeIndex` if there are none."""
    if labels is None:
        return pd.RangeIndex(size)
    index = labels.to_flat_index() if isinstance(labels, pd.Index) else pd.Index(list(labels))
    if len(index) != size:
        raise DataError(f"Got {len(index)} {axis} labels for {size} {axis}s.")
    return index.to_flat_index()


def _as_floats(raw: Matrix) -> np.ndarray | sparse.csr_array:
    """Return a copy of the values: in float32 if their type fits in it, and else in float64.

    A dense copy is read-only, and a sparse one is in CSR form with its duplicates summed.
    """
    values = raw.values
    if values.dtype == object:
        values = _numbers_from_objects(raw)
    # JAX's bfloat16 has the dtype kind "V", like a record, so it is recognised by its cast.
    if values.dtype.kind not in "biuf" and not np.can_cast(values.dtype, np.float32):
        raise DataError(f"The matrix holds {values.dtype} values. Convert them to real numbers.")
    dtype = np.float32 if np.can_cast(values.dtype, np.float32) else np.float64
    if not sparse.issparse(values):
        dense = np.array(values, dtype=dtype, order="C")
        _quieten(dense)
        dense.flags.writeable = False
        return dense
    stored = sparse.csr_array(values.astype(dtype, copy=True))
    _quieten(stored.data)
    stored.sum_duplicates()
    return stored


def _quieten(values: np.ndarray) -> None:
    """Make every NaN quiet, in place. R's NA is a signalling NaN, at which NumPy's casts warn."""
    values[np.isnan(values)] = np.nan


def _numbers_from_objects(raw: Matrix) -> np.ndarray:
    """Return an array of objects as floats, or raise a `DataError` at the first non-number."""
    values = np.where(pd.isna(raw.values), np.nan, raw.values)
    for (row, column), value in np.ndenumerate(values):
        if not isinstance(value, Real | np.bool_) and not hasattr(value, "as_integer_ratio"):
            raise DataError(
                f"The cell at {raw._name(row, column)} is {quoted(value)}, not a number. Convert "
                "that column to numbers, drop it, or make it the index if it holds the row labels."
            )
    return values.astype(float)
