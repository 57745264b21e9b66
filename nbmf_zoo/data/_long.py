"""Long tables, in which each record gives one cell's row, column and value."""

import warnings
from collections.abc import Callable, Hashable, Sequence
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import sparse

from nbmf_zoo.data._errors import DataError, listed, quoted

# A table with more fields than this is never suspected of being long.
MOST_FIELDS = 6
_FEWEST_RECORDS = 12
ABSENT_NEEDED = "Say what a pair without a line means: pass absent='zero' or absent='missing'."

Pivoted = tuple[sparse.csr_array, pd.Index, pd.Index]


def pivot(
    rows: Sequence[Hashable] | np.ndarray,
    columns: Sequence[Hashable] | np.ndarray,
    values: np.ndarray,
    place: Callable[[int], str],
) -> Pivoted:
    """Return the sparse matrix that has a cell for each record, and its row and column labels.

    Rows and columns come in the order of their first appearance. An empty label or a repeated cell
    raises a `DataError`, in which `place(i)` names record `i`, as in "line 7".
    """
    (i, row_labels), (j, column_labels) = (pd.factorize(pd.Index(side)) for side in (rows, columns))
    for codes, labels in ((i, row_labels), (j, column_labels)):
        blank = np.flatnonzero(labels.astype(str) == "")
        if len(unnamed := np.flatnonzero((codes < 0) | np.isin(codes, blank))):
            raise DataError(
                f"At {place(unnamed[0])} a label is empty. Fill it in, or drop the line."
            )
    pairs = pd.Index(i.astype(np.int64) * len(column_labels) + j)
    if pairs.has_duplicates:
        second = int(pairs.duplicated().argmax())
        first = int((pairs == pairs[second]).argmax())
        raise DataError(
            f"Row {quoted(row_labels[i[second]])}, column {quoted(column_labels[j[second]])} is "
            f"given twice, at {place(first)} and {place(second)}. Keep one, or sum or average them "
            "first."
        )
    shape = len(row_labels), len(column_labels)
    return sparse.csr_array((values, (i, j)), shape), row_labels, column_labels


def pivot_frame(frame: pd.DataFrame, long: object) -> Pivoted:
    """Return `pivot` of a data frame. `long` is `True`, or names its row, column and value."""
    if long is True:
        if frame.shape[1] != 3:
            raise DataError(
                f"The table has {frame.shape[1]} fields: {listed(frame.columns, 12)}. Name those "
                "of the row, the column and the value, as in long=('user', 'item', 'rating')."
            )
        long = range(3)
    elif not (pd.api.types.is_list_like(long) and len(long) == 3):  # type: ignore[arg-type]
        raise ValueError(f"long must be True, False or three fields, not {long!r}.")
    by_position = isinstance(long, range) or frame.columns.dtype.kind not in "iu"
    rows, columns, values = (_field(frame, name, by_position) for name in long)  # type: ignore[attr-defined]
    if values.dtype.kind not in "biuf":
        raise DataError(f"The values, in {quoted(values.name)}, are not numbers. Convert them.")
    sides = (
        pd.Index(side.astype(object) if side.dtype == "category" else side)
        for side in (rows, columns)
    )
    numbers = values.to_numpy(float, na_value=np.nan)
    return pivot(*(side.infer_objects() for side in sides), numbers, lambda i: f"position {i}")  # type: ignore[call-arg]


def _field(frame: pd.DataFrame, name: Hashable, by_position: bool) -> pd.Series:
    if by_position and isinstance(name, int) and 0 <= name < frame.shape[1]:
        return frame.iloc[:, name]
    if name not in frame.columns:
        raise DataError(f"The table has no field {quoted(name)}. It has: {listed(frame.columns)}.")
    return frame[name]


def doubt_if_long(frame: pd.DataFrame) -> None:
    """Warn if a frame that is taken for a matrix looks like a long table.

    The sign is two fields of whole numbers or text that each repeat a lot, while no pair of their
    values does. A `DataError` is raised instead if one of them is text, as no matrix holds that.
    """
    if not 3 <= frame.shape[1] <= MOST_FIELDS or len(frame) < _FEWEST_RECORDS:
        return
    fields = (frame.iloc[:, i] for i in range(frame.shape[1] - 1))
    repeating = [f for f in fields if f.dtype.kind != "f" and f.nunique() <= len(frame) / 2]
    for two in combinations(repeating, 2):
        if not pd.MultiIndex.from_arrays(two).has_duplicates:
            doubt = (
                "The data frame looks like a long table, with a line for each "
                f"{quoted(two[0].name)} and {quoted(two[1].name)}. If it is, use as_matrix(frame, "
                "long=True, absent='missing' or 'zero'), naming the three fields in long if there "
                "are more."
            )
            if any(field.dtype.kind not in "biu" for field in two):
                raise DataError(doubt)
            warnings.warn(f"{doubt} If not, as_matrix(frame, long=False) says so.", stacklevel=3)
            return
