"""New rows as a fit takes them: at its columns, and with their covariates."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from nbmf_zoo.data import (
    Cells,
    DataError,
    Matrix,
    as_matrix,
    is_unlabelled,
    labelled_table,
    match,
    respelled,
)
from nbmf_zoo.encoded.covariates import Terms, with_covariates
from nbmf_zoo.results._uses.recommending import zeros_are_unseen

if TYPE_CHECKING:
    from nbmf_zoo.results._result import Fit


def at_all_columns(fit: "Fit", given: object, listing: bool = False) -> Matrix:
    """Return new rows that may name only some columns, as a matrix with all the fit's columns.

    One row may be a Series or a dictionary. The columns that are left out are missing. They are
    zero for a multinomial, and in a `listing` of what happened, where zeros are unseen.
    """
    if isinstance(given, Mapping) and not any(map(pd.api.types.is_list_like, given.values())):
        given = pd.Series(given, dtype=object)
    if isinstance(given, pd.Series):
        given = given.to_frame().T
    X = as_matrix(pd.DataFrame(given) if isinstance(given, Mapping) else given, long=False)
    places, columns = match(fit.data.columns, X, "column", subset=True), fit.data.columns
    if len(places) == len(columns):
        return replace(X[:, np.argsort(places)], columns=columns)
    wide = replace(X, columns=columns, positional=(X.positional[0], False))
    as_zeros = fit.model.per_token and fit.model.traits.holdout_groups is None
    if as_zeros or (listing and zeros_are_unseen(fit) and not fit.model.per_token):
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


def with_own_covariates(fit: "Fit", X: Any, covariates: object) -> Any:
    """Return the rows `X` with the terms that the fit's model needs, if it needs any.

    Without `covariates`, rows that the fit has seen keep those that they had.
    """
    if (terms := getattr(fit.model, "terms", None)) is None:
        if covariates is not None:
            raise ValueError("This fit has no covariates, so leave them out.")
        return X
    if covariates is not None:
        table = labelled_table(covariates, X.rows, "row", "table of covariates")
        return with_covariates(X, terms, _as_fitted(table, terms))
    if X.covariates is not None:
        return X
    if (own := fit.data.covariates) is not None:
        if not fit.data.positional[0] and is_among(X, fit.data.rows):
            return replace(X, covariates=own[match(fit.data.rows, X, "row", subset=True)])
        if isinstance(X, Matrix) and isinstance(fit.data, Matrix):
            same = replace(X, covariates=own)
            if same._digest() == fit.data._digest():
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
