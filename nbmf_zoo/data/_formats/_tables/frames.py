"""Readers of tables whose columns have types: Parquet files, and R's data frames."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from nbmf_zoo.data._errors import DataError
from nbmf_zoo.data._formats._tables.grid import IDENTIFIER, column_values, holds_text, lenient
from nbmf_zoo.data._formats._tables.long import fields, pivoted, suspect_long
from nbmf_zoo.data._formats._tables.measurements import Table, measured
from nbmf_zoo.data._formats.request import Request, optional
from nbmf_zoo.data._labels import is_unlabelled
from nbmf_zoo.data._matrix import Matrix
from nbmf_zoo.data._memory import require_room_for


def read_parquet(request: Request) -> Matrix:
    """Return the table in a Parquet file, or in the parts that Spark or Dask wrote to a folder."""
    arrow, parquet = (optional(name, "parquet") for name in ("pyarrow", "pyarrow.parquet"))
    frames: list[pd.DataFrame] = []
    for path in _parts_in(request.path) if request.path.is_dir() else [request.path]:
        # Given the path, PyArrow would leave a file with a damaged footer open.
        with arrow.OSFile(str(path)) as stream:
            file = parquet.ParquetFile(stream)
            height = file.metadata.num_rows + sum(map(len, frames))
            require_room_for((height, file.metadata.num_columns))
            frames.append(file.read().to_pandas())
        if set(frames[-1]) != set(frames[0]):
            raise DataError(
                f"{path.name} has other columns than the files before it. Pass one file."
            )
    unlabelled = all(is_unlabelled(frame.index) for frame in frames)
    return from_frame(request, pd.concat(frames, ignore_index=unlabelled))


def _parts_in(folder: Path) -> list[Path]:
    """Return a folder's Parquet files, in the order of the numbers in their names."""
    parts = [one for one in folder.glob("[!._]*") if one.suffix in (".parquet", ".pq")]
    if not parts or any(one.is_dir() for one in (*parts, *folder.glob("*=*"))):
        raise DataError(
            "Its Parquet files must lie directly in it. Open a partitioned data set with "
            "pandas.read_parquet, and pass the data frame."
        )
    return sorted(parts, key=lambda one: re.sub(r"\d+", lambda n: n[0].zfill(20), one.name))


def from_frame(request: Request, frame: pd.DataFrame, whole: bool = True) -> Matrix:
    """Return the matrix in a data frame, which is pivoted if the request says that it is long.

    The row labels are the frame's index, or its first column if that looks like labels. Unless the
    frame is the `whole` table, no row is set aside.
    """
    if not frame.size:
        raise DataError("The table is empty.")
    if request.long:
        frame = frame if frame.index.names == [None] else frame.reset_index()
        rows, columns, values = (frame.iloc[:, i] for i in fields(request, frame.columns))
        return pivoted(
            request,
            np.asarray(rows),
            np.asarray(columns),
            _numbers(request, values),
            lambda i: f"record {i + 1}",
        )
    if frame.index.dtype.kind in "iu":
        suspect_long(request, frame)

    def numbers(i: int) -> np.ndarray:
        column = frame.iloc[:, i]
        if column.dtype.kind in "biuf":
            return _numbers(request, column)
        return lenient(list(_texts(column)), request.decimal)

    table = Table(
        frame.columns,  # type: ignore[arg-type]
        range(frame.shape[1]),
        np.array([_is_text(request, column) for _, column in frame.items()]),
        lambda i: np.asarray(frame.iloc[:, i]),
        numbers,
        lambda rows, kept: from_same_fields(request, frame.iloc[rows, kept], 0),
        lambda: _are_labels(request, frame.iloc[:, 0]),
        None if is_unlabelled(frame.index) else frame.index,
    )
    return measured(request, table, whole)


def from_same_fields(request: Request, frame: pd.DataFrame, skipped: int) -> np.ndarray:
    """Return the values of a frame whose fields are all known to hold numbers.

    The frame begins `skipped` records into its table, which errors add to their line numbers.
    """
    return np.column_stack([_numbers(request, column, skipped) for _, column in frame.items()])


def _are_labels(request: Request, column: pd.Series) -> bool:
    """Return whether a column looks like labels: text, a unique `id`, or zero-padded numbers."""
    if _is_text(request, column) or (IDENTIFIER.fullmatch(str(column.name)) and column.is_unique):
        return True
    return column.dtype.kind == "O" and bool(_texts(column).str.fullmatch(r"0\d+").any())


def _texts(column: pd.Series) -> pd.Series:
    return column.astype(object).where(column.notna(), "").astype(str).str.strip()


def _is_text(request: Request, column: pd.Series) -> bool:
    return column.dtype.kind not in "biuf" and holds_text(list(_texts(column)), request.missing)


def _numbers(request: Request, column: pd.Series, skipped: int = 0) -> np.ndarray:
    if column.dtype.kind in "biuf" or pd.api.types.infer_dtype(column) == "decimal":
        return column.to_numpy(dtype=float, na_value=np.nan)
    lines = range(skipped + 1, skipped + len(column) + 1)
    return column_values(request, list(_texts(column)), lines, column.name, ",")
