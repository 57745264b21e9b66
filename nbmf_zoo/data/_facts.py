"""Checking what a user knows about the cells, and lining it up with them."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from nbmf_zoo.data._errors import DataError, quoted
from nbmf_zoo.data._labels import match, one_for_each
from nbmf_zoo.data._matrix import Matrix
from nbmf_zoo.data._memory import require_room_for

# The axis along which a vector of each fact lies.
_VECTORS = {"exposure": "row", "sd": "column"}
_FORMS = {
    "exposure": "a number for each row, or a table of the data's shape",
    "sd": "a table of the data's shape, or a number for each column",
    "censored": "a table of the data's shape, which is true at the cells under a limit",
}


def with_facts(X: Matrix, given: Mapping[str, Any], as_table: Callable[[Any], Matrix]) -> Matrix:
    """Return `X` with the `exposure`, `sd` and `censored` in `given` that are not `None`.

    `as_table` turns any container with two axes into a `Matrix` of the orientation of `X`.
    """
    for name, fact in given.items():
        if fact is None:
            continue
        values = _lined_up(name, fact, X, as_table)
        require_room_for((len(X), values[0].size))
        values = _as_mask(values, X) if name == "censored" else _as_sizes(name, values, X)
        if name == "exposure" and not np.ndim(X.exposure):
            # A part from `holdout` keeps its share of the counts.
            values = values * X.exposure
        values.flags.writeable = False
        X = replace(X, **{name: values})  # type: ignore[arg-type]
    return X


def _lined_up(name: str, given: Any, X: Matrix, as_table: Callable[[Any], Matrix]) -> np.ndarray:
    """Return a fact in the order of `X`: by cell, or for an exposure perhaps by row."""
    wrong = DataError(f"{name} must be {_FORMS[name]}.")
    if isinstance(given, str):
        raise DataError(f"{wrong} The name of a column or a file is for nbmf_zoo.read.")
    axis, is_number = _VECTORS.get(name), isinstance(given, Real) and not isinstance(given, bool)
    if not (is_number or isinstance(given, Mapping) or len(np.shape(given)) == 1):
        try:
            table = as_table(given)
        except DataError as error:
            raise DataError(f"{wrong} {error}") from None
        if table.shape[1] > 1 or X.shape[1] == 1 or axis != "row":
            places = [_places(name, table, X, side) for side in range(2)]
            return np.asarray(table[*places], float)
        given = np.asarray(table)[_places(name, table, X, 0), 0]
    if axis is None:
        raise wrong
    size = len(X._labels[axis])
    vector = pd.Series([given] * size) if is_number else one_for_each(given, X, axis, name)
    try:
        values = pd.to_numeric(vector).to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError):
        raise wrong from None
    return values if axis == "row" else np.broadcast_to(values, X.shape)


def _places(name: str, table: Matrix, X: Matrix, side: int) -> np.ndarray:
    """Return where in the table each row, or each column, of `X` lies."""
    axis = ("row", "column")[side]
    if not table.positional[side]:
        return match(table._labels[axis], X, axis, subset=True, owner=f"table of {name}")
    if table.shape[side] != X.shape[side]:
        raise DataError(
            f"{name} has {table.shape[side]} {axis}s and the data has {X.shape[side]}. It must be "
            f"{_FORMS[name]}."
        )
    return np.arange(X.shape[side])


def _as_mask(values: np.ndarray, X: Matrix) -> np.ndarray:
    _refuse("censored", values, ~np.isin(values, (0, 1)), X, "It must be true or false")
    return values == 1


def _as_sizes(name: str, values: np.ndarray, X: Matrix) -> np.ndarray:
    """Return positive numbers. Where a missing cell has none, it gets its column's usual one."""
    bad = ~((values > 0) & (values < np.inf))
    _refuse(name, values, bad, X, "It must be a positive number, unless the cell is missing")
    if not bad.any():
        return np.array(values)
    known = np.ma.masked_array(values, bad)
    usual = np.ma.filled(np.ma.median(known, axis=0), np.ma.median(known) if known.count() else 1)
    return np.where(bad, usual, values)


def _refuse(name: str, values: np.ndarray, bad: np.ndarray, X: Matrix, rule: str) -> None:
    """Raise a `DataError` that names the first `bad` value of a cell that is not missing."""
    bad = bad.reshape(len(X), -1)
    if not len(rows := np.flatnonzero(bad.any(axis=1))):
        return
    if len(found := np.argwhere(bad[rows] & ~np.isnan(np.asarray(X[rows])))):
        row, column = rows[found[0, 0]], found[0, 1]
        place = X._name(row, column) if values.ndim > 1 else f"row {quoted(X.rows[row])}"
        value = values[row, column] if values.ndim > 1 else values[row]
        raise DataError(f"{name} is {value:g} at {place}. {rule}.")
