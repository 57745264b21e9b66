"""Finding rows and columns by their labels."""

from collections.abc import Mapping, Set, Sized
from typing import Any

import numpy as np
import pandas as pd

from nbmf_zoo.data._errors import DataError, listed
from nbmf_zoo.data._matrix import Matrix


def is_unlabelled(labels: pd.Index) -> bool:
    return isinstance(labels, pd.RangeIndex) and labels.equals(pd.RangeIndex(len(labels)))


def match(
    known: pd.Index, X: Matrix, axis: str, *, subset: bool = False, owner: str = "fit"
) -> np.ndarray:
    """The position among the fit's `known` labels of each row, or each column, of `X`.

    Without labels on one side, the match is by position. Unless a `subset` will do, the two must
    hold the same labels.
    """
    given, positional = (X.rows, X.positional[0]) if axis == "row" else (X.columns, X.positional[1])
    if known.equals(given):
        return np.arange(len(known))
    # A default index may be labels or mere numbering. It is labels if the fit knows them all.
    if positional or (
        (is_unlabelled(given) or is_unlabelled(known)) and not given.isin(known).all()
    ):
        if len(known) != len(given):
            raise DataError(
                f"The data has {len(given)} {axis}s and the {owner} has {len(known)}. Without "
                f"labels on both, they are matched by position: pass all the {axis}s, in the same "
                "order."
            )
        return np.arange(len(known))
    unknown = given.difference(known, sort=False)
    lacking: Any = [] if subset else known.difference(given, sort=False)
    if len(unknown) or len(lacking):
        parts = [f"The data's {axis}s differ from the {owner}'s."]
        if len(unknown):
            parts.append(f"Not in the {owner}, so drop them: {listed(unknown)}.")
        if len(lacking):
            parts.append(f"Not in the data, so add them (NaN if unknown): {listed(lacking)}.")
        raise DataError(" ".join(parts))
    repeated = [*given[given.duplicated()], *known[known.duplicated() & known.isin(given)]]
    if repeated:
        raise DataError(
            f"These {axis} labels are repeated, so they cannot be matched: "
            f"{listed(dict.fromkeys(repeated))}. Pass all the {axis}s in the {owner}'s order."
        )
    return known.get_indexer_for(given)


def select(known: pd.Index, wanted: Any, axis: str) -> np.ndarray:
    """Positions from labels, a Boolean mask, a slice of positions, or `None` for all.

    Integers are labels where the labels are integers, and positions elsewhere.
    """
    everything = np.arange(len(known))
    if wanted is None or isinstance(wanted, slice):
        return everything[wanted or slice(None)]
    wanted = pd.Index(list(wanted) if pd.api.types.is_list_like(wanted) else [wanted])
    if wanted.dtype.kind == "b" or (wanted.dtype.kind in "iu" and known.dtype.kind not in "iu"):
        try:
            return everything[wanted.to_numpy()]
        except IndexError as error:
            raise DataError(f"The fit has {len(known)} {axis}s: {error}.") from error
    positions, unknown = known.get_indexer_non_unique(wanted.to_flat_index())
    if len(unknown):
        raise DataError(f"The fit has no {axis} {listed(wanted[unknown])}.")
    return positions


def require_groups(groups: Any) -> None:
    if isinstance(groups, str | Mapping | Set) or not isinstance(groups, Sized):
        raise ValueError(
            f"groups must list each column's group in order, not be a {type(groups).__name__}."
        )


def group_numbers(groups: Any, columns: int) -> np.ndarray:
    """Each column's group as a number, in the order of first appearance."""
    require_groups(groups)
    if len(groups) != columns:
        raise DataError(
            f"groups has {len(groups)} entries for {columns} columns. Give one for each."
        )
    return pd.factorize(pd.Index(list(groups), tupleize_cols=False), use_na_sentinel=False)[0]


def in_column_order(columns: pd.Index, X: Matrix) -> Matrix:
    """`X` with its columns matched to a fit's. It is copied only if they have to move."""
    order = np.argsort(match(columns, X, "column"))
    return X if np.array_equal(order, np.arange(len(order))) else X[:, order]
