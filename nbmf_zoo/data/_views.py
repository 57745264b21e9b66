"""Several matrices over shared entities, such as patients and genes, lined up by label."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import pandas as pd

from nbmf_zoo.data._convert import as_matrix
from nbmf_zoo.data._errors import DataError, listed
from nbmf_zoo.data._labels import respelled
from nbmf_zoo.data._matrix import Matrix


@dataclass(frozen=True, eq=False)
class Views(Mapping[str, Matrix]):
    """A mapping from the name of each view to its matrix, as `line_up` returns it.

    Attributes:
        matrices: The matrices by name.
        labels: The members of each entity. Every matrix that has the entity as its rows or its
            columns lists them in this order.
    """

    matrices: dict[str, Matrix]
    labels: dict[str, pd.Index]

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of members of each entity."""
        return tuple(map(len, self.labels.values()))

    @property
    def n_observed(self) -> int:
        return sum(X.n_observed for X in self.values())

    @property
    def _labels(self) -> dict[str, pd.Index]:
        return self.labels

    def _blocks(self) -> Iterator["Views"]:
        yield self

    def _digest(self) -> str:
        return " ".join(self[name]._digest() for name in sorted(self))

    def __getitem__(self, name: str) -> Matrix:
        return self.matrices[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.matrices)

    def __len__(self) -> int:
        return len(self.matrices)


def named_matrices(data: object, known: Mapping[str, object], *, every: bool) -> dict[str, Matrix]:
    """Return a user's dictionary of data as a `Matrix` for each view, in the order of `known`.

    Raises:
        DataError: If `data` names a view that is not a key of `known`, or if `every` view is
            required and one is lacking.
    """
    if not isinstance(data, Mapping) or not data:
        raise DataError(f"Pass a dictionary with a matrix for each view: {listed(known)}.")
    if unknown := [name for name in data if name not in known]:
        raise DataError(f"The model has no view {listed(unknown)}. It has {listed(known)}.")
    if every and (lacking := [name for name in known if name not in data]):
        raise DataError(f"The data has no matrix for the view {listed(lacking)}.")
    matrices = {}
    for name in filter(data.__contains__, known):
        with in_view(name):
            matrices[name] = as_matrix(data[name])
            if facts := matrices[name]._cell_facts():
                raise DataError(
                    f"A Collective cannot use {' or '.join(facts)}. Leave that out, or fit this "
                    "matrix alone."
                )
    return matrices


@contextmanager
def in_view(name: str) -> Iterator[None]:
    """Put the view's name in front of any `DataError` that is raised inside this context."""
    try:
        yield
    except DataError as error:
        raise DataError(f"In the view {name!r}: {error}") from error


def line_up(matrices: dict[str, Matrix], axes: Mapping[str, tuple[str, str]]) -> Views:
    """Return the matrices with each entity's members in one shared order.

    `axes` names the entities of each matrix's rows and columns. Where a matrix lacks a member that
    another has, it gets a row or column of missing cells.
    """
    sides: dict[str, dict[str, Matrix]] = {}
    for name, X in matrices.items():
        sides.setdefault(axes[name][0], {})[name] = X
        sides.setdefault(axes[name][1], {})[name] = X.T
    labels = {entity: _members(entity, found) for entity, found in sides.items()}
    lined = {name: onto(X, *(labels[e] for e in axes[name])) for name, X in matrices.items()}
    return Views(lined, labels)


def onto(X: Matrix, rows: pd.Index, columns: pd.Index) -> Matrix:
    """Return `X` laid out under labels that include its own. The cells that it lacks are missing.

    An axis without labels keeps its positions.
    """
    places = [
        np.arange(len(own))
        if positional or own.equals(new)
        else new.get_indexer(respelled(own, new))
        for own, new, positional in zip(
            (X.rows, X.columns), (rows, columns), X.positional, strict=True
        )
    ]
    positional = (
        X.positional[0] and rows.equals(X.rows),
        X.positional[1] and columns.equals(X.columns),
    )
    moved = replace(X, rows=rows, columns=columns, positional=positional)
    if all(
        np.array_equal(at, range(len(new))) for at, new in zip(places, (rows, columns), strict=True)
    ):
        return moved
    if X.absent == "missing":
        cells = X._observed()
        return moved._holding(
            cells._replace(rows=places[0][cells.rows], columns=places[1][cells.columns]), "missing"
        )
    values = np.full((len(rows), len(columns)), np.nan, X.values.dtype)
    values[np.ix_(*places)] = np.asarray(X)
    return replace(moved, values=values)


def _members(entity: str, by_view: dict[str, Matrix]) -> pd.Index:
    """Return an entity's members: the union of the matrices' rows, in order of first appearance.

    Each matrix in `by_view` has been turned so that the entity is its rows. Raises a `DataError` if
    their labels cannot be matched.
    """
    named = {name: X.rows for name, X in by_view.items() if not X.positional[0]}
    for earlier, later in combinations(named, 2):
        named[later] = respelled(named[later], named[earlier])
    members = next(iter(named.values() or [X.rows for X in by_view.values()]))
    agree = all(members.equals(labels) for labels in named.values())
    if len(named) < len(by_view) and not (
        agree and {len(X) for X in by_view.values()} == {len(members)}
    ):
        sizes = ", ".join(f"{len(X)} in {name!r}" for name, X in by_view.items())
        raise DataError(
            f"The entity {entity!r} cannot be lined up ({sizes}). Label its members in every view, "
            "or list them all in one order, with NaN where a view lacks one."
        )
    if agree:
        return members
    for name, labels in named.items():
        if not labels.is_unique:
            raise DataError(
                f"The view {name!r} repeats labels of {entity!r}, so they cannot be matched: "
                f"{listed(labels[labels.duplicated()].unique())}."
            )
        if not any(labels.isin(others).any() for other, others in named.items() if other != name):
            raise DataError(
                f"The view {name!r} shares no label of {entity!r} with another view. It has "
                f"{listed(labels, 3)}. Check the labels' type, and whether it must be transposed."
            )
        members = members.append(labels[~labels.isin(members)])
    return members
