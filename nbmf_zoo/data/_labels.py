"""Finds rows and columns by their labels, and lines up with them what a user gives for each.

What carries labels is matched by label, and a list or an array by position.
"""

import unicodedata
from collections.abc import Collection, Hashable, Mapping, Set, Sized
from typing import Any

import numpy as np
import pandas as pd

from nbmf_zoo.data._errors import DataError, listed
from nbmf_zoo.data._matrix import Matrix


def is_unlabelled(labels: pd.Index) -> bool:
    """Return whether the labels are just pandas' default numbering, a `RangeIndex` from 0."""
    return isinstance(labels, pd.RangeIndex) and labels.equals(pd.RangeIndex(len(labels)))


def respelled(labels: pd.Index, known: pd.Index) -> pd.Index:
    """Return the labels, each written as the `known` one that reads the same, if there is one.

    A letter with an accent reads the same whether Unicode composes it or not, and a number reads
    the same as its text. Pandas' default numbering is left as it is.
    """
    if is_unlabelled(labels) or is_unlabelled(known) or (found := labels.isin(known)).all():
        return labels
    own = {_as_read(label): label for label in known}
    pairs = zip(labels, found, strict=True)
    spelled = [label if same else own.get(_as_read(label), label) for label, same in pairs]
    return pd.Index(spelled, name=labels.name, tupleize_cols=False)


def pooled(values: pd.Series) -> pd.Series:
    """Return the values with one spelling, the shortest, for those that read the same."""
    if values.dtype.kind != "O":
        return values
    distinct = sorted(values.dropna().unique(), key=lambda value: -len(str(value)))
    own = {_as_read(value): value for value in distinct}
    if len(own) == len(distinct):
        return values
    return values.map({value: own[_as_read(value)] for value in distinct})


def _as_read(label: Hashable) -> Hashable:
    """Return a label in the form that its spellings share: composed text, for a number too."""
    if isinstance(label, tuple):
        return tuple(map(_as_read, label))
    if pd.api.types.is_integer(label) or pd.api.types.is_float(label):
        return str(label).removesuffix(".0")
    return unicodedata.normalize("NFC", label) if isinstance(label, str) else label


def of_other_types(given: pd.Index, known: pd.Index) -> str:
    """Return a sentence for an error if only one of two sets of labels is text, or else nothing."""
    if (given.inferred_type == "string") == (known.inferred_type == "string"):
        return ""
    return (
        f" One side's labels are text and the other's are not ({listed(given, 1)}, against "
        f"{listed(known, 1)}). If they are meant to be the same, convert one side."
    )


def match(
    known: pd.Index, X: Matrix | pd.Index, axis: str, *, subset: bool = False, owner: str = "fit"
) -> np.ndarray:
    """Return the position among the `known` labels of each row, or each column, of `X`.

    If either side has no labels, the match is by position.

    Args:
        known: The labels to match against, usually a fit's.
        X: The data whose labels are looked up, or just those labels.
        axis: `"row"` or `"column"`.
        subset: Whether `X` may lack some of the known labels.
        owner: What error messages call the holder of the known labels.

    Raises:
        DataError: If the labels differ or are repeated, or unlabelled axes differ in length.
    """
    given, positional = (
        (X, False) if isinstance(X, pd.Index) else (X._labels[axis], X.positional[axis != "row"])
    )
    given = respelled(given, known)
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
        raise DataError(" ".join(parts) + of_other_types(given, known))
    repeated = [*given[given.duplicated()], *known[known.duplicated() & known.isin(given)]]
    if repeated:
        raise DataError(
            f"These {axis} labels are repeated, so they cannot be matched: "
            f"{listed(dict.fromkeys(repeated))}. Pass all the {axis}s in the {owner}'s order."
        )
    return known.get_indexer_for(given)


def labelled_table(given: Any, labels: pd.Index, axis: str, owner: str) -> pd.DataFrame:
    """Return a table in any usual container as a data frame whose index says what each line is for.

    A container without labels, such as a list, an array or a Polars frame, has a line for each of
    the `labels` in order, and gets them as its index. `axis` and `owner` are as in `match`.
    """
    if isinstance(given, Matrix):
        given, has_labels = given.to_frame(), not given.positional[0]
    elif hasattr(given, "get_columns"):
        given, has_labels = {one.name: one.to_numpy() for one in given.get_columns()}, False
    elif hasattr(given, "indexes") and given.dims:
        has_labels = next(iter(given.dims)) in given.indexes
        given = given.to_pandas()
    else:
        parts = given.values() if isinstance(given, Mapping) else [given]
        has_labels = any(isinstance(part, pd.Series | pd.DataFrame | Mapping) for part in parts)
        if hasattr(given, "to_arrow"):
            given = {given.name: given.to_numpy()}
    try:
        table = pd.DataFrame(given).infer_objects().apply(pooled)
    except (TypeError, ValueError) as error:
        raise DataError(f"The {owner} must have an entry for each {axis}.") from error
    if not has_labels and len(table) != len(labels):
        raise DataError(
            f"The {owner} has {len(table)} entries for {len(labels)} {axis}s. Without labels it is "
            f"matched by position, so give one for each {axis}, in the same order."
        )
    return table.set_axis(table.index.to_flat_index() if has_labels else labels)


def one_for_each(given: Any, X: Matrix, axis: str, owner: str = "list of groups") -> pd.Series:
    """Return the value that a list, a Series or a dictionary gives each row or column of `X`."""
    labels, by_key = X._labels[axis], isinstance(given, Mapping)
    if isinstance(given, list | tuple) and not any(isinstance(one, list) for one in given):
        given = {owner: list(given)}
    table = labelled_table(pd.Series(given) if by_key else given, labels, axis, owner)
    if table.shape[1] != 1 or isinstance(given, Set):
        raise DataError(f"The {owner} must have one value for each {axis}, as a Series has.")
    places = match(table.index, labels if by_key else X, axis, subset=True, owner=owner)
    return table.iloc[places, 0]


def select(X: Matrix, wanted: Any, axis: str) -> np.ndarray:
    """Return `find` among the rows or columns of `X`. A mask with labels is matched by them."""
    if np.ndim(getattr(wanted, "values", 0)) == 1 and pd.api.types.is_bool_dtype(wanted.dtype):
        wanted = one_for_each(wanted, X, axis, "mask")
    return find(X._labels[axis], wanted, axis)


def find(known: pd.Index, wanted: Any, axis: str) -> np.ndarray:
    """Return the positions among the `known` labels of the rows or columns that a user asks for.

    `wanted` is one or more labels, a Boolean mask, a slice of positions, or `None` for all.
    Integers are labels where the known labels are numbers, also as text, and otherwise positions.
    """
    everything = np.arange(len(known))
    if wanted is None or isinstance(wanted, slice):
        return everything[wanted or slice(None)]
    wanted = wanted.to_numpy() if hasattr(wanted, "indexes") else wanted
    wanted = pd.Index(list(wanted) if pd.api.types.is_list_like(wanted) else [wanted])
    are_integers = wanted.dtype.kind in "iu"
    numbers = _as_numbers(known, wanted, axis) if are_integers else None
    if wanted.dtype.kind == "b" or (are_integers and numbers is None):
        try:
            return everything[wanted.to_numpy()]
        except IndexError as error:
            advice = " None of its labels is such a number, so those count as positions."
            raise DataError(
                f"The fit has {len(known)} {axis}s: {error}." + advice * are_integers
            ) from error
    labels = known if numbers is None else numbers
    positions, unknown = labels.get_indexer_non_unique(respelled(wanted.to_flat_index(), labels))
    if len(unknown):
        advice = " Its labels are numbers, so integers are labels. For positions, pass a slice."
        raise DataError(
            f"The fit has no {axis} {listed(wanted[unknown])}."
            + (advice * (not is_unlabelled(known)) if are_integers else "")
        )
    return positions


def _as_numbers(known: pd.Index, wanted: pd.Index, axis: str) -> pd.Index | None:
    """Return the `known` labels as numbers if the `wanted` integers are labels, or else `None`.

    Raises a `DataError` if only some labels are numbers, and the integers could be either.
    """
    if known.dtype.kind in "iu":
        return known
    numbers = pd.Index(pd.to_numeric(known.astype(str), errors="coerce"))
    everything, named = np.arange(len(known)), wanted.isin(numbers)
    if wanted.isin(everything[numbers == everything]).all() or (numbers == everything).all():
        return None
    if not numbers.hasnans:
        # Among labels such as "1" to "60", a number that is absent is no position either.
        return numbers if named.any() or numbers.isin(everything).any() else None
    if named.all() and wanted.isin(everything).all():
        labels = known[numbers.isin(wanted)]
        raise DataError(
            f"{listed(wanted)} could be the {axis} {listed(labels)} or the {axis} at that "
            f"position, {listed(known[wanted])}. Pass the label that you mean, as text."
        )
    return numbers if named.all() else None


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
