"""New rows as a fit takes them: at its columns, and with their covariates."""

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
from nbmf_zoo.encoded.covariates import Terms, with_covariates
from nbmf_zoo.encoded.places import Grid
from nbmf_zoo.fitting.fold_in import fold_in
from nbmf_zoo.results._recommending import zeros_are_unseen


def of_given_rows(
    state: FitState, given: object, covariates: object, listing: bool = False
) -> FitState:
    """Return a state that predicts the rows in the `given` of `predict` or `recommend`."""
    if given is None:
        raise ValueError("covariates are those of new rows, so pass their cells as given.")
    X = _at_all_columns(state, given, listing)
    return fold_in(state, with_own_covariates(state, X, covariates))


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


def with_own_covariates(state: FitState, X: Any, covariates: object) -> Any:
    """Return the rows `X` with the terms that the fit's model needs, if it needs any.

    Without `covariates`, rows that the fit has seen keep those that they had.
    """
    if (terms := getattr(state.model, "terms", None)) is None:
        if covariates is not None:
            raise ValueError("This fit has no covariates, so leave them out.")
        return X
    if covariates is not None:
        table = labelled_table(covariates, X.rows, "row", "table of covariates")
        return with_covariates(X, terms, _as_fitted(table, terms))
    if X.covariates is not None:
        return X
    if (own := state.data.covariates) is not None:
        if not state.data.positional[0] and is_among(X, state.data.rows):
            return replace(X, covariates=own[match(state.data.rows, X, "row", subset=True)])
        if isinstance(X, Matrix) and isinstance(state.data, Matrix):
            same = replace(X, covariates=own)
            if same._digest() == state.data._digest():
                return same
    names = ", ".join(str(name) for name, _ in terms.variables)
    raise DataError(f"The fit has covariates ({names}), so pass the new rows' as covariates.")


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
