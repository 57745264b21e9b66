"""Long tables, in which each record gives one cell's row, column and value."""

import re
import warnings
from collections.abc import Callable, Hashable, Sequence
from itertools import combinations
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd
from scipy import sparse

from nbmf_zoo.data._errors import DataError, listed, quoted
from nbmf_zoo.data._labels import pooled

# A table with more fields than this is never suspected of being long.
MOST_FIELDS = 6
_IDENTIFIER = re.compile(
    r"(?i:(user|customer|item|product|movie|film|book|song|track|artist|doc|document|word|term|gene"
    r"|cell|sample|site|species|subject|patient|row|col|column)[ _.]?(id|idx|index)?|[ui]id)"
    r"|.+([ _.]id|Id|ID)"
)
# Independent fields would repeat a pair of values so many times, on average, that having no repeat
# is a doubt (a chance of 5%), or is as good as certain to be by design (1 in 8,000).
_DOUBTFUL, _CERTAIN = 3, 9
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
    raises a `DataError`, in which `place(i)` names record `i`, as in "line 7". Labels that
    read the same are one, and a warning names those that differ only by letter case or spaces.
    """
    (i, row_labels), (j, column_labels) = (
        pd.factorize(pooled(pd.Series(side))) for side in (rows, columns)
    )
    for codes, labels in ((i, row_labels), (j, column_labels)):
        blank = np.flatnonzero(labels.astype(str) == "")
        if len(unnamed := np.flatnonzero((codes < 0) | np.isin(codes, blank))):
            raise DataError(
                f"At {place(unnamed[0])} a label is empty. Fill it in, or drop the line."
            )
        _warn_of_twins(labels)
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


def _warn_of_twins(labels: pd.Index) -> None:
    """Name the labels that differ only by case, spaces or a full stop, since that may matter."""
    if labels.dtype.kind != "O":
        return
    keys = pd.Index([normalize("NFKC", str(label)).casefold().strip(" .") for label in labels])
    if len(twins := labels[keys.argsort()][keys.sort_values().duplicated(keep=False)]):
        warnings.warn(
            f"These labels differ only by letter case, spaces or a full stop, and are kept apart: "
            f"{listed(twins)}. If they are the same, write them alike.",
            stacklevel=6,
        )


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


def refuse_if_long(frame: pd.DataFrame) -> None:
    """Raise a `DataError` if a frame that is to be taken for a matrix is plainly a long table.

    One that only may be gets a warning, since a wide table can have a year and a month too.
    """
    two, is_certain = long_fields(frame)
    if not two:
        return
    doubt = (
        "The data frame looks like a long table, with a line for each "
        f"{quoted(two[0].name)} and {quoted(two[1].name)}. If it is, use as_matrix(frame, "
        "long=True, absent='missing' or 'zero'), naming the three fields in long if there are more."
    )
    if any(field.dtype.kind not in "biuf" for field in two):
        raise DataError(doubt)
    doubt += " If not, as_matrix(frame, long=False) says so."
    if is_certain:
        raise DataError(doubt)
    warnings.warn(doubt, stacklevel=3)


def long_fields(frame: pd.DataFrame) -> tuple[tuple[pd.Series, ...], bool]:
    """Return two fields that identify each line together, if any do, and whether that is certain.

    It is certain that the table is long if they are named as identifiers, or if chance cannot
    explain it and they leave just one field of values, beside any times.
    """
    found: tuple[pd.Series, ...] = ()
    if not 3 <= (width := frame.shape[1]) <= 2 * MOST_FIELDS or (lines := len(frame)) < 2:
        return found, False
    narrow = width - (width == 4 and any(_holds_times(field) for _, field in frame.items())) == 3
    keys: list[tuple[Any, ...]] = []
    for name, field in frame.items():
        named = bool(_IDENTIFIER.fullmatch(str(name))) and not _has_fractions(field)
        if (named or width <= MOST_FIELDS) and not field.hasnans:
            counts = np.bincount(codes := pd.factorize(field)[0])
            # The chance that two of the lines have the same value in this field.
            alike = counts @ (counts - 1) / (lines * (lines - 1))
            keys.append((field, named, codes, alike))
    for pair in combinations(keys, 2):
        two, names, (first, second), chances = zip(*pair, strict=True)
        named = all(names) and (any if narrow else all)(chances)
        expected = chances[0] * chances[1] * lines * (lines - 1) / 2
        if named or expected >= _DOUBTFUL:
            repeats = pd.Index(first * lines + second).duplicated().mean()
            if (named and repeats < 0.2) or (narrow and expected > _CERTAIN and not repeats):
                return two, True
            found = found if repeats else two
    return found, False


def _holds_times(field: pd.Series) -> bool:
    """Return whether a field holds dates, or numbers as large as the seconds since 1970."""
    return field.dtype.kind == "M" or (field.dtype.kind in "iuf" and bool((field > 1e8).all()))


def _has_fractions(field: pd.Series) -> bool:
    return field.dtype.kind == "f" and bool((field % 1).any())
