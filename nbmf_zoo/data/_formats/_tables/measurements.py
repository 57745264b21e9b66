"""Picks a table's labels and measurements, and says what it sets aside. Every table ends here."""

import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nbmf_zoo.data._convert import as_matrix
from nbmf_zoo.data._errors import DataError, listed
from nbmf_zoo.data._formats._tables.annotation import (
    annotating,
    are_whole,
    is_identifier,
    layout_of,
    plain,
)
from nbmf_zoo.data._formats._tables.axes import COMPARED, seems_an_axis
from nbmf_zoo.data._formats._tables.margins import counters, margins
from nbmf_zoo.data._formats.request import Request, located, rows_and_columns
from nbmf_zoo.data._matrix import Matrix

_TEXT = "the columns that hold text:"
_MOST_NAMED = 50
_CHANNEL = re.compile(r"(?:([TUBN]) )?([ACGT]>[ACGT]) ([ACGT]+[xN._-]?[ACGT]{1,2})")


class Table(NamedTuple):
    """The columns of a table below its header, whether they came as text or with types.

    Attributes:
        names: The columns' names, or `None` if there is no header.
        places: Each column's position in the file, where empty columns count too.
        textual: Whether each column holds more text than values.
        cells: A function that gives one column as it was written.
        numbers: A function that gives one column, with NaN for each cell that is no number.
        values: A function that gives some rows of some columns, or raises a `DataError` at a bad
            cell.
        has_labels: A function that tells whether the first column is named or written as labels.
        labels: Row labels that the table holds apart from its columns, if it does.
    """

    names: Sequence[Any] | None
    places: Sequence[int]
    textual: np.ndarray
    cells: Callable[[int], Sequence[Any] | np.ndarray]
    numbers: Callable[[int], np.ndarray]
    values: Callable[[np.ndarray | slice, list[int]], np.ndarray]
    has_labels: Callable[[], bool]
    labels: pd.Index | None = None

    def title(self, column: int) -> object:
        return column + 1 if self.names is None else self.names[column]


def measured(request: Request, table: Table, whole: bool = True) -> Matrix:
    """Return the matrix in a table, and add a note that names everything that was set aside.

    Unless the table is `whole` it is just the first rows of one, and none of those is set aside.
    """
    request.chosen = True
    chosen = None if request.columns is None else _located(table, request.columns)
    index = table.labels if table.labels is not None else table.cells(0)
    titles = [] if table.names is None else list(table.names)
    rows_too, columns_too = rows_and_columns(request.drop, set(index), titles)
    dropped = set(_located(table, columns_too))
    labelling = _label_columns(request, table, dropped | set(chosen or ()))
    aside: dict[str, list[object]] = {}
    kept = [i for i in chosen or () if i not in dropped]
    if chosen is None:
        kept = _unnamed(request, table, dropped | set(labelling), aside)
    if not kept:
        raise DataError(
            f"No column holds numbers: the first row reads {listed(_first_row(table), 4)}. Pass "
            "the right delimiter, or recode the values as numbers."
            + f" To keep what was set aside, pass columns=. {_sentence(aside)}"
            * (len(aside) > 1)
        )
    labels = joined([table.cells(i) for i in labelling])
    labels = table.labels if labels is None else labels
    request.labelling = labelling
    if not labelling and table.labels is None and (unknown := set(rows_too) - set(columns_too)):
        raise DataError(f"It has no column {listed(unknown)}, and no row labels.")
    rows = ~pd.Index(index).isin(rows_too) if rows_too and labels is not None else slice(None)
    values, labels = table.values(rows, kept), None if labels is None else labels[rows]
    if request.guesses and values.size:
        ask = request.drop is None
        # Without labels, a column of text elsewhere may still name the totals.
        texts = np.flatnonzero(table.textual)
        if whole and (labels is not None or len(texts)):
            titles = list(table.cells(texts[0]) if labels is None else labels)
            stays = _summed_up(request, values, titles, "row", ask, aside)
            values, labels = values[stays], None if labels is None else labels[stays]
        if chosen is None and table.names is not None:
            titles = [table.names[i] for i in kept]
            stays = _summed_up(request, values.T, titles, "column", ask, aside)
            values, kept = values[:, stays], list(np.compress(stays, kept))
    if aside:
        only_text = aside.keys() == {_TEXT}
        request.notes.append(_sentence(aside) + " To keep them, pass drop=[]." * (not only_text))
    names = None if table.names is None else pd.Index(table.names, tupleize_cols=False)[kept]
    return as_matrix(values, rows=labels, columns=names)


def joined(columns: list[Sequence[Any] | np.ndarray]) -> pd.Index | None:
    """Return the labels that one column gives, or several with spaces between their cells."""
    if len(columns) > 1:
        rows = zip(*columns, strict=True)
        return pd.Index([channel(cells) or " ".join(map(str, cells)) for cells in rows])
    return pd.Index(columns[0]) if columns else None


def channel(cells: Sequence[object]) -> str | None:
    """Return the usual label of a mutation channel, such as `A[C>A]A` for `C>A` and `ACA`."""
    # In this order any strand comes first, then the change, and then its context.
    parts = sorted(map(str, cells), key=lambda cell: (len(cell) > 1, ">" not in cell))
    if not (found := _CHANNEL.fullmatch(" ".join(parts))):
        return None
    strand, change, context = found.groups()
    side = len(context) // 2
    if len(context) % 2 == 0 or context[side] in "ACGT".replace(change[0], ""):
        return None
    return f"{strand + ':' if strand else ''}{context[:side]}[{change}]{context[-side:]}"


def _located(table: Table, wanted: Sequence[object]) -> list[int]:
    return located(wanted, table.names, table.places, "column")


def _first_row(table: Table) -> list[object]:
    return [table.cells(i)[0] for i in range(min(len(table.places), 5))]


def _label_columns(request: Request, table: Table, taken: set[int]) -> list[int]:
    """Return the positions of the columns that label the rows, none of which is `taken`.

    Where the first such column repeats itself, its neighbours are added if that tells rows apart.
    """
    if request.row_labels is False:
        return []
    layout = layout_of(table.names) if table.names is not None else None
    names = [] if table.names is None or table.labels is not None else table.names[:COMPARED]
    responses = [i for i, name in enumerate(names) if plain(name) == "response id"]
    if layout and not request.row_labels and layout[1][0] not in taken:
        candidates = list(layout[1])
    elif responses and not request.row_labels and responses[0] not in taken:
        candidates = responses
    elif 0 in taken and not request.row_labels:
        after = next((i for i in range(len(table.places)) if i not in taken), None)
        is_next = after is not None and table.textual[after] and request.columns is None
        return [after] if after is not None and is_next and table.labels is None else []
    elif request.row_labels or (table.labels is None and _is_labelled(request, table)):
        after = np.cumprod(table.textual[1:]).sum()
        candidates = [0, *(i for i in range(1, 1 + after) if i not in taken)]
    else:
        return _labels_elsewhere(table, taken)
    # A channel needs both of its columns, even where one of them tells the rows apart.
    has_two = channel([table.cells(i)[0] for i in candidates[:2]]) is not None
    for count in range(1 + has_two, len(candidates) + 1):
        columns = sorted(candidates[:count])
        if len(set(zip(*map(table.cells, columns), strict=True))) == len(table.cells(0)):
            if count > 1:
                titles = listed(map(table.title, columns))
                request.notes.append(f"Joined the columns {titles} to tell the rows apart.")
            return columns
    return candidates[:1]


def _labels_elsewhere(table: Table, taken: set[int]) -> list[int]:
    """Return the position of a later column that labels the rows, if just one can."""
    texts = [int(i) for i in np.flatnonzero(table.textual) if i not in taken]
    if table.labels is not None or len(table.cells(0)) < 3:
        return []
    found = [
        i for i in texts if len(set(filter(_is_filled, table.cells(i)))) == len(table.cells(i))
    ]
    return found if len(found) == 1 else []


def _is_labelled(request: Request, table: Table) -> bool:
    """Return whether the first column holds the row labels, or raise a `DataError` if in doubt."""
    if len(table.places) == 1:
        return False
    if table.has_labels():
        return True
    first, title = table.numbers(0), table.title(0)
    if table.textual[0] or len(set(first[~np.isnan(first)])) < len(first):
        return False
    places = [i for i in range(len(table.places))[1 : COMPARED + 1] if not table.textual[i]]
    axis = seems_an_axis(first, map(table.numbers, places), title, is_row=False)
    if axis == "surely":
        return True
    keys = request.guesses and is_identifier(title, first)
    if keys or axis == "probably" or (axis and request.columns is not None):
        request.notes.append(
            f"Took the numbers in the column {title!r} as row labels. If they are data, pass "
            "row_labels=False."
        )
        return True
    asks = request.columns is None and request.drop is None
    if axis or (asks and _stands_out(first, map(table.numbers, places))):
        raise DataError(
            f"The first column ({listed(table.cells(0), 4)}) may be row labels or data. "
            "Pass row_labels=True or row_labels=False."
        )
    return False


def _stands_out(first: np.ndarray, others: Iterable[np.ndarray]) -> bool:
    """Return whether the first column has whole numbers far above the next few, as keys have."""
    if len(first) < 5 or first.min() <= 1000 or not are_whole(first):
        return False
    return (
        0 < 100 * max((np.abs(np.nan_to_num(one)).max() for one in others), default=0) < first.min()
    )


def _unnamed(
    request: Request, table: Table, taken: set[int], aside: dict[str, list[object]]
) -> list[int]:
    """Return the columns of measurements among those not `taken`, and add the rest to `aside`."""
    reasons: dict[int, str] = {}
    if request.guesses and table.names is not None:
        reasons = annotating(table.names, table.numbers)
        layout = layout_of(table.names)
        if request.row_labels is False and not layout:
            reasons.pop(0, None)
        unlabelled = 0 not in taken and table.labels is None and request.row_labels is None
        if unlabelled and len(table.places) > 1 and not any(map(_is_filled, table.cells(0))):
            reasons[0] = "the empty first column"
        if layout and layout[2] == "featureCounts":
            reasons, request.row_kind = dict.fromkeys(reasons, "the annotation"), "genes"
    kept = []
    for i in range(len(table.places)):
        if i not in taken and (reason := reasons.get(i) or (table.textual[i] and _TEXT)):
            aside.setdefault(reason, []).append(table.title(i))
        elif i not in taken:
            kept.append(i)
    return kept


def _is_filled(cell: Any) -> bool:
    return not pd.isna(cell) and cell != ""


def _summed_up(
    request: Request,
    values: np.ndarray,
    labels: list[object],
    axis: str,
    ask: bool,
    aside: dict[str, list[object]],
) -> np.ndarray:
    """Return which rows of `values` are measurements, and add the others to `aside`."""
    stays = np.ones(len(labels), bool)
    if (found := counters(labels)) and len(found) < len(labels):
        aside[f"the {axis}s of unassigned reads"], stays[found] = [labels[i] for i in found], False
        request.row_kind = "genes" if axis == "row" else request.row_kind
    left = np.flatnonzero(stays)
    rest = values if stays.all() else values[left]
    with np.errstate(all="ignore"):
        found = left[margins(rest, [labels[i] for i in left], axis, ask)].tolist()
    if found:
        aside[f"the {axis}s that sum up the others:"] = [labels[i] for i in found]
        stays[found] = False
    return stays


def _sentence(aside: dict[str, list[object]]) -> str:
    parts = (f"{reason} {listed(titles, _MOST_NAMED)}" for reason, titles in aside.items())
    return f"Set aside {'; '.join(parts)}."
