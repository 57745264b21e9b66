"""New rows as a fit takes them: at its columns, and with their covariates."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from nbmf_zoo.data import Cells, DataError, Matrix, as_matrix, match
from nbmf_zoo.encoded.covariates import as_table, with_covariates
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


def has_named_rows(X: Any) -> bool:
    """Return whether the labels tell which rows these are. Rows merely numbered could be any."""
    return not (X.positional[0] or isinstance(X.rows, pd.RangeIndex))


def with_own_covariates(fit: "Fit", X: Any, covariates: object) -> Any:
    """Return the rows `X` with the terms that the fit's model needs, if it needs any.

    Without `covariates`, rows that the fit has seen keep those that they had.
    """
    if (terms := getattr(fit.model, "terms", None)) is None:
        if covariates is not None:
            raise ValueError("This fit has no covariates, so leave them out.")
        return X
    if covariates is not None:
        return with_covariates(X, terms, as_table(covariates))
    if X.covariates is not None:
        return X
    named = has_named_rows(X) and not fit.data.positional[0]
    if not (named and X.rows.isin(fit.data.rows).all() and fit.data.covariates is not None):
        names = ", ".join(str(name) for name, _ in terms.variables)
        raise DataError(f"The fit has covariates ({names}), so pass the new rows' as covariates.")
    return replace(X, covariates=fit.data.covariates[match(fit.data.rows, X, "row", subset=True)])
