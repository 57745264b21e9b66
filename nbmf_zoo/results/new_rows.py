"""New rows as a fit takes them: at its columns, and with their terms."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from nbmf_zoo.data import (
    Cells,
    DataError,
    Matrix,
    as_matrix,
    in_column_order,
    is_unlabelled,
    labelled_table,
    match,
    respelled,
)
from nbmf_zoo.draws.state import FitState
from nbmf_zoo.encoded.covariates import BY_ROW, Terms, with_terms
from nbmf_zoo.encoded.places import Grid
from nbmf_zoo.fitting.fold_in import fold_in
from nbmf_zoo.results._recommending import zeros_are_unseen


def of_given_rows(
    state: FitState, given: object, listing: bool = False, **tables: object
) -> FitState:
    """Return a state that predicts the rows in the `given` of `predict` or `recommend`."""
    if given is None:
        raise ValueError(
            "covariates and prevalence are those of new rows, so pass their cells as given."
        )
    X = _at_all_columns(state, given, listing)
    return fold_in(state, with_own_terms(state, X, **tables))


def with_own_columns(state: FitState, X: object) -> Matrix:
    """Return new data as a `Matrix` whose columns are in the order of the fitted ones."""
    return in_column_order(state.data.columns, as_matrix(X))


def predicted_from(state: FitState, scores: np.ndarray) -> np.ndarray:
    """Return the cells' means for rows that have these scores, and are otherwise average."""

    def average(values: np.ndarray, axis: int = 0) -> np.ndarray:
        return np.mean(values, axis, keepdims=True).repeat(len(scores), axis)

    dims = state.posterior.dims
    constants: dict[str, Any] = state.posterior.constants
    sites = {
        name: average(mean, dims[name].index("row")) if "row" in dims[name] else mean
        for name, mean in state.means.items()
    }
    by_row: dict[str, Any] = {
        n: average(v) for n, v in constants.items() if np.shape(v)[:1] == (len(state.data),)
    }
    posterior = replace(state.posterior, constants=constants | by_row)
    return posterior.mean_at(sites | {"scores": scores}, state.model, Grid())


def _at_all_columns(state: FitState, given: object, listing: bool) -> Matrix:
    """Return new rows that may name only some columns, as a matrix with all the fit's columns.

    One row may be a Series or a dictionary. The columns that are left out are missing. They are
    zero for a multinomial, and in a `listing` of what happened, where zeros are unseen.
    """
    if isinstance(given, Mapping) and not any(map(pd.api.types.is_list_like, given.values())):
        given = pd.Series(given, dtype=object)
    if isinstance(given, pd.Series):
        given = given.to_frame().T
    X = as_matrix(pd.DataFrame(given) if isinstance(given, Mapping) else given, long=False)
    places, columns = match(state.data.columns, X, "column", subset=True), state.data.columns
    if len(places) == len(columns):
        return replace(X[:, np.argsort(places)], columns=columns)
    wide = replace(X, columns=columns, positional=(X.positional[0], False))
    for name, own in X._cell_facts().items():
        if np.ndim(getattr(X, name)) > 1:
            # A cell that is left out is not censored, and has its row's usual exposure or sd.
            usual = own.mean(axis=1, keepdims=True) if name != "censored" else own[:, :1] & False
            (filled := usual.repeat(len(columns), axis=1))[:, places] = own
            wide = replace(wide, **{name: filled})  # type: ignore[arg-type]
    as_zeros = state.model.per_token and state.model.traits.holdout_groups is None
    if as_zeros or (listing and zeros_are_unseen(state) and not state.model.per_token):
        cells = X._stored(lambda values: np.nan_to_num(values) != 0)
        return wide._holding(Cells(cells.rows, places[cells.columns], cells.values), "zero")
    cells = X._observed()
    return wide._holding(Cells(cells.rows, places[cells.columns], cells.values), "missing")


def is_among(X: Any, known: pd.Index) -> bool:
    """Return whether the labels show these rows to be `known` ones. Numbered rows could be any."""
    numbered = X.positional[0] or isinstance(X.rows, pd.RangeIndex)
    # An AnnData numbers its rows in text.
    if numbered or X.rows.astype(str).equals(pd.RangeIndex(len(X)).astype(str)):
        return False
    return bool(respelled(X.rows, known).isin(known).all())


def with_own_terms(state: FitState, X: Any, **tables: object) -> Any:
    """Return the rows `X` with the `covariates` and `prevalence` that the fit's model needs.

    Without those tables, rows that the fit has seen keep the terms that they had. Raises a
    `DataError` unless the rows have an exposure or `sd` just if the fit's data had.
    """
    for name in ("exposure", "sd"):
        if (name in state.posterior.constants) != (name in X._facts()):
            way = f"has no {name}, so leave that out of the new rows"
            if name in state.posterior.constants:
                way = f"has an {name}, so give the new rows' too, as in as_matrix(X, {name}=...)"
            raise DataError(f"The fit's data {way}.")
    for name in BY_ROW:
        X = _with_terms(state, X, name, tables.get(name))
    return X


def _with_terms(state: FitState, X: Any, name: str, given: object) -> Any:
    field, owner = BY_ROW[name]
    if (terms := getattr(state.model, field, None)) is None:
        if given is not None:
            raise ValueError(f"This fit has no {name}, so leave that out.")
        return X
    if given is not None:
        table = labelled_table(given, X.rows, "row", owner)
        return with_terms(X, name, terms, _as_fitted(table, terms))
    if getattr(X, name) is not None:
        return X
    if (own := getattr(state.data, name)) is not None:
        if not state.data.positional[0] and is_among(X, state.data.rows):
            return replace(X, **{name: own[match(state.data.rows, X, "row", subset=True)]})
        if isinstance(X, Matrix) and isinstance(state.data, Matrix):
            every = {other: getattr(state.data, other) for other in BY_ROW}
            if replace(X, **every)._digest() == state.data._digest():
                return replace(X, **{name: own})
    names = ", ".join(str(variable) for variable, _ in terms.variables)
    raise DataError(f"The fit has {name} ({names}), so pass the new rows' as {name}.")


def _as_fitted(table: pd.DataFrame, terms: Terms) -> pd.DataFrame:
    """Return new rows' covariates with their names and categories written as the fit has them."""
    names = pd.Index([name for name, _ in terms.variables], tupleize_cols=False)
    unnamed = is_unlabelled(table.columns) or names.equals(pd.RangeIndex(len(names)))
    by_position = unnamed and table.shape[1] == len(names) and not names.isin(table.columns).all()
    table = table.set_axis(names if by_position else respelled(table.columns, names), axis=1)
    for name, levels in terms.variables:
        if levels and name in table:
            table[name] = respelled(pd.Index(table[name]), pd.Index(levels))
    return table
