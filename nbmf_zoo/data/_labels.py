"""Finds rows and columns by their labels, and numbers the groups of columns."""

import warnings
from collections.abc import Collection, Hashable, Mapping, Set, Sized
from typing import Any

import numpy as np
import pandas as pd

from nbmf_zoo.data._errors import DataError, listed, quoted
from nbmf_zoo.data._matrix import Matrix


def is_unlabelled(labels: pd.Index) -> bool:
    """Return whether the labels are just pandas' default numbering, a `RangeIndex` from 0."""
    return isinstance(labels, pd.RangeIndex) and labels.equals(pd.RangeIndex(len(labels)))


def match(
    known: pd.Index, X: Matrix, axis: str, *, subset: bool = False, owner: str = "fit"
) -> np.ndarray:
    """Return the position among the `known` labels of each row, or each column, of `X`.

    If either side has no labels, the match is by position.

    Args:
        known: The labels to match against, usually a fit's.
        X: The data whose labels are looked up.
        axis: `"row"` or `"column"`.
        subset: Whether `X` may lack some of the known labels.
        owner: What error messages call the holder of the known labels.

    Raises:
        DataError: If the labels differ or are repeated, or unlabelled axes differ in length.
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


def select(known: pd.Index, wanted: Any, axis: str, identifiers: bool = False) -> np.ndarray:
    """Return the positions among the `known` labels of the rows or columns that a user asks for.

    `wanted` is one or more labels, a Boolean mask, a slice of positions, or `None` for all.
    Integers count as labels if the known labels are integers, and otherwise as positions. Where
    the other reading would give other rows, a warning says so, unless integer labels are expected
    as `identifiers`.
    """
    everything = np.arange(len(known))
    if wanted is None or isinstance(wanted, slice):
        return everything[wanted or slice(None)]
    explicit = (identifiers or isinstance(wanted, pd.Index)) and known.dtype.kind in "iu"
    wanted = pd.Index(list(wanted) if pd.api.types.is_list_like(wanted) else [wanted])
    if wanted.dtype.kind in "iu" and not explicit:
        _warn_if_ambiguous(known, wanted, axis)
    if wanted.dtype.kind == "b" or (wanted.dtype.kind in "iu" and known.dtype.kind not in "iu"):
        try:
            return everything[wanted.to_numpy()]
        except IndexError as error:
            advice = " Its labels are not integers, so those count as positions."
            raise DataError(
                f"The fit has {len(known)} {axis}s: {error}." + advice * (wanted.dtype.kind != "b")
            ) from error
    positions, unknown = known.get_indexer_non_unique(wanted.to_flat_index())
    if len(unknown):
        raise DataError(f"The fit has no {axis} {listed(wanted[unknown])}.")
    return positions


def _warn_if_ambiguous(known: pd.Index, wanted: pd.Index, axis: str) -> None:
    """Warn if an integer is the label of one row or column, and the position of another."""
    if is_unlabelled(known):
        return
    numbers = pd.Index(pd.to_numeric(known.astype(str), errors="coerce"))
    both = wanted[(wanted >= -len(known)) & (wanted < len(known)) & wanted.isin(numbers)]
    if not len(both := both[numbers[both] != both]):
        return
    one = int(both[0])
    label, other = quoted(known[numbers == one][0]), quoted(known[one])
    by_position = f"{axis}s=fit.data.{axis}s[[{one}]]"
    if known.dtype.kind in "iu":
        taken, by_label = "a label, and not as the position of", f"pandas.Index([{one}])"
    else:
        taken, by_label = "a position, which gives", f"[{label}]"
    warnings.warn(
        f"{one} was taken as {taken} the {axis} {other}. To be explicit, pass {axis}s={by_label} "
        f"for the label, or {by_position} for the position.",
        stacklevel=5,
    )


def places_in_order(names: pd.Index, some: pd.Index) -> np.ndarray | None:
    """Return where `some` labels lie among the `names`, if their order leaves no doubt of it.

    This tells repeated names apart. A suffix such as `-1`, with which AnnData makes a name unique,
    is disregarded if it is all that differs.
    """
    names, some = names.astype(str), some.astype(str)
    if len(names) == len(some) and not (names.is_unique and some.is_unique):
        repeated, unique = (some, names) if names.is_unique else (names, some)
        stems = unique.str.replace(r"-\d+$", "", regex=True)
        if ((repeated == unique) | (repeated == stems)).all():
            return np.arange(len(names))

    def earliest(within: pd.Index, wanted: pd.Index) -> np.ndarray:
        remaining = enumerate(within)
        return np.array([next((i for i, name in remaining if name == one), -1) for one in wanted])

    first, last = earliest(names, some), len(names) - 1 - earliest(names[::-1], some[::-1])[::-1]
    return first if first.min() >= 0 and np.array_equal(first, last) else None


def require_groups(groups: object) -> None:
    """Raise a `ValueError` unless `groups` is an ordered collection, such as a list or an array."""
    if isinstance(groups, str | Mapping | Set) or not isinstance(groups, Sized):
        raise ValueError(
            f"groups must list each column's group in order, not be a {type(groups).__name__}."
        )


def group_numbers(groups: Collection[Hashable], columns: int) -> np.ndarray:
    """Return each column's group as a number from 0, in the order of first appearance."""
    require_groups(groups)
    if len(groups) != columns:
        raise DataError(
            f"groups has {len(groups)} entries for {columns} columns. Give one for each."
        )
    return pd.factorize(pd.Index(list(groups), tupleize_cols=False), use_na_sentinel=False)[0]


def in_column_order(columns: pd.Index, X: Matrix) -> Matrix:
    """Return `X` with its columns in the order of a fit's `columns`, copied only if they move."""
    order = np.argsort(match(columns, X, "column"))
    return X if np.array_equal(order, np.arange(len(order))) else X[:, order]
