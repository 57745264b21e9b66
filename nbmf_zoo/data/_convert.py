"""From the containers that users hold to the labelled matrix."""

import os
from abc import ABC, abstractmethod
from contextlib import suppress
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import sparse

from nbmf_zoo.data._errors import DataError, quoted, require_absent
from nbmf_zoo.data._matrix import Matrix
from nbmf_zoo.data._memory import require_room_for


class Unread(ABC):
    """A matrix that is not in memory."""

    @abstractmethod
    def __getitem__(self, key: Any) -> Matrix:
        """Read some rows."""


def as_matrix(
    X: Any,
    *,
    rows: Any = None,
    columns: Any = None,
    absent: Literal["zero", "missing"] | None = None,
) -> Matrix:
    """Check `X` and copy it into a labelled matrix.

    Args:
        X: A NumPy, masked or JAX array, nested lists, a SciPy sparse matrix, a pandas or Polars
            data frame, an xarray `DataArray` or an `AnnData`. NaN, `None`, `pd.NA` and masked
            entries are missing.
        rows: Row labels, in place of those that `X` has.
        columns: Column labels, likewise.
        absent: For sparse input, whether an entry that is not stored is `"zero"` (the default)
            or `"missing"`.

    Raises:
        DataError: If `X` is no table of finite numbers.
    """
    if isinstance(X, Unread):
        X = X[:]
    if isinstance(X, Matrix):
        if rows is None and columns is None and absent is None:
            return X
        absent = absent or X.absent
    require_absent(absent)
    values, own_rows, own_columns = _unwrap(X)
    check_shape(values.shape)
    require_room_for(values.shape, values.nnz if sparse.issparse(values) else None)
    if absent == "missing" and not sparse.issparse(values):
        raise ValueError("absent='missing' is for sparse input. In dense input, use NaN.")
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
    matrix._refuse(np.isinf, "Replace it with a finite number, or with NaN if it is missing.")
    return matrix


def _unwrap(X: Any) -> tuple[Any, Any, Any]:
    """Values, row labels and column labels. Optional libraries are known without importing them."""
    libraries = {kind.__module__.partition(".")[0] for kind in type(X).__mro__}
    if isinstance(X, Matrix):
        return X.values, None if X.positional[0] else X.rows, None if X.positional[1] else X.columns
    if isinstance(X, str | os.PathLike):
        raise DataError(f"Got the text {str(X)!r}, not a matrix. Open a file with nbmf_zoo.read.")
    if isinstance(X, pd.DataFrame):
        return _frame_values(X), X.index, X.columns
    if "polars" in libraries and hasattr(X, "get_columns"):
        frame = pd.DataFrame({column.name: column.to_numpy() for column in X.get_columns()})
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


def matrix_of(adata: Any) -> Any:
    # A backed one without X raises where another gives None.
    with suppress(KeyError):
        if (values := adata.X) is not None:
            return values
    raise DataError("This AnnData has no X. Pass one of its layers.")


def _frame_values(frame: Any) -> Any:
    kinds = list(frame.dtypes)
    if kinds and all(isinstance(kind, pd.SparseDtype) and kind.fill_value == 0 for kind in kinds):
        return frame.sparse.to_coo()
    if all(kind.kind in "biuf" for kind in kinds):
        return frame.to_numpy(dtype=float, na_value=np.nan)
    return frame.to_numpy(dtype=object)


def check_shape(shape: tuple[int, ...]) -> None:
    if len(shape) != 2:
        advice = " For one row, pass [row]." if len(shape) == 1 else ""
        raise DataError(f"Expected rows × columns, but the input has shape {shape}.{advice}")
    if 0 in shape:
        raise DataError(f"The matrix is empty: it has {shape[0]} rows and {shape[1]} columns.")


def labels_of(labels: Any, size: int, axis: str) -> pd.Index:
    if labels is None:
        return pd.RangeIndex(size)
    index = labels.to_flat_index() if isinstance(labels, pd.Index) else pd.Index(list(labels))
    if len(index) != size:
        raise DataError(f"Got {len(index)} {axis} labels for {size} {axis}s.")
    return index.to_flat_index()


def _as_floats(raw: Matrix) -> Any:
    """A copy of the values in the narrowest floating type that loses nothing."""
    values = raw.values
    if values.dtype == object:
        values = _numbers_from_objects(raw)
    # JAX's bfloat16 has the kind of a record.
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
    """R's NA is a signalling NaN, which would make NumPy warn at every cast."""
    values[np.isnan(values)] = np.nan


def _numbers_from_objects(raw: Matrix) -> np.ndarray:
    values = np.where(pd.isna(raw.values), np.nan, raw.values)
    for (row, column), value in np.ndenumerate(values):
        if not isinstance(value, Real | np.bool_) and not hasattr(value, "as_integer_ratio"):
            raise DataError(
                f"The cell at {raw._name(row, column)} is {quoted(value)}, not a number. Convert "
                "that column to numbers, drop it, or make it the index if it holds the row labels."
            )
    return values.astype(float)
