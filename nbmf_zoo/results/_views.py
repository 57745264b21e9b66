"""The result of fitting several matrices together."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import pandas as pd
import xarray as xr
from scipy import sparse

from nbmf_zoo.data import (
    DataError,
    Matrix,
    Views,
    in_column_order,
    in_view,
    line_up,
    listed,
    named_matrices,
)
from nbmf_zoo.draws.labels import labelled
from nbmf_zoo.draws.state import FitState
from nbmf_zoo.draws.views import view_of, views_of
from nbmf_zoo.fitting.fold_in import fold_in
from nbmf_zoo.results import scoring
from nbmf_zoo.results._result import Fit, Selection


class CollectiveFit(Fit):
    """A fitted `Collective`: a factor matrix for each entity, shared by the views that have it.

    The methods that concern cells, such as `predict` and `interval`, take the name of a `view`.

    Its `data` holds the matrices by view. Each has a row or a column for every member of its two
    entities, and the cells of a member that the view did not have are missing.

    Examples:
        >>> import nbmf_zoo as nz
        >>> import numpy as np
        >>> rng = np.random.default_rng(0)
        >>> signal = np.outer(rng.normal(size=30), [1, 2, -1, 1])
        >>> X = {"rna": rng.normal(signal, 0.3), "adt": rng.normal(-signal, 0.3)}
        >>> View = nz.models.View
        >>> views = {"rna": View("cell", "gene"), "adt": View("cell", "protein")}
        >>> fit = nz.fit(nz.models.Collective(2, views), X, "vb", progress=False)
        >>> {entity: factors.shape for entity, factors in fit.factors.items()}
        {'cell': (30, 2), 'gene': (4, 2), 'protein': (4, 2)}
        >>> fit.predict(view="adt").shape
        (30, 4)
    """

    @property
    def factors(self) -> dict[str, xr.DataArray]:
        """The posterior mean of each entity's factors, members × components."""
        return {
            entity: self.state.mean(f"{entity}_factors") for entity in self.state.model.entities
        }

    @property
    def scores(self) -> xr.DataArray:
        raise AttributeError("A Collective has factors[entity], and view(name).scores.")

    @property
    def loadings(self) -> xr.DataArray:
        raise AttributeError("A Collective has factors[entity], and view(name).loadings.")

    def view(self, name: str) -> Fit:
        """Return one view as the fit of a single matrix, for its `scores`, `loadings` and plots."""
        return self._views[self._require_view(name)]

    def predict(  # type: ignore[override]
        self,
        rows: Selection = None,
        columns: Selection = None,
        *,
        view: str | None = None,
        given: Mapping[str, object] | None = None,
    ) -> xr.DataArray:
        """Return the posterior mean of a view's cells, even for members that only others have.

        Args:
            rows: Some of the view's rows, as in `Fit.predict`.
            columns: Some of the view's columns, likewise.
            view: The view's name. It must be given.
            given: To predict new rows, their matrices in some views, as for `transform`.
        """
        view = self._require_view(view)
        part = self.view(view)
        if given is not None:
            entity = self.state.model.views[view].rows
            X = self._with_new_members(given, entity)
            part = Fit(view_of(fold_in(self.state, X, entity), view))
        return part.predict(rows, columns)

    def interval(
        self,
        level: float = 0.9,
        rows: Selection = None,
        columns: Selection = None,
        *,
        view: str | None = None,
        **options: Any,
    ) -> xr.DataArray:
        """Return `Fit.interval` for one `view`, which must be named."""
        return self.view(self._require_view(view)).interval(level, rows, columns, **options)

    def log_predictive(self, test: object) -> float:
        """Return the mean log predictive density of the cells of `test` that are not missing.

        `test` is a dictionary with a matrix for each of some views. Every cell has the same weight.
        """
        return scoring.log_predictive(self.state, test)

    def perplexity(self, test: object, *, given: object = None) -> float:
        raise ValueError("Perplexity is for one view of counts: use view(name).perplexity.")

    def transform(self, X: object, entity: str | None = None) -> xr.DataArray:  # type: ignore[override]
        """Return the factors of new members of an entity, with all else held at its mean.

        Args:
            X: A dictionary with the new members' matrices in some of the views.
            entity: The entity that they belong to. By default it is that of the rows of the model's
                first view that `X` has.
        """
        first = next(iter(named_matrices(X, self.data, every=False)))
        entity = self.state.model.views[first].rows if entity is None else entity
        new, site = self._with_new_members(X, entity), f"{entity}_factors"
        state = self.state.derived(model=self.state.model._for_new_members(new, entity))
        draws = fold_in(state, new, entity, best=True).posterior.flat[site]
        factors = draws.mean(axis=0, dtype=float)
        return labelled(factors, (entity, "component"), new, site)

    def recommend(self, *arguments: Any, view: str | None = None, **options: Any) -> pd.DataFrame:
        """Return `Fit.recommend` for the cells of one `view`, which must be named."""
        return self.view(self._require_view(view)).recommend(*arguments, **options)

    def compare(self, groups: object, *, view: str | None = None, **options: Any) -> pd.DataFrame:
        """Return `Fit.compare` for groups of the rows of a `view`, by default the first."""
        return self.view(view or next(iter(self.data))).compare(groups, **options)

    def rotated(self, criterion: str = "varimax") -> "CollectiveFit":
        raise ValueError(
            "The priors have already set a Collective's shared and private components apart. To "
            "turn those of one view, use view(name).rotated."
        )

    def _require_view(self, name: str | None) -> str:
        if name is None or name not in self.data:
            raise ValueError(f"Name a view, not {name!r}. There are: {listed(self.data)}.")
        return name

    @cached_property
    def _views(self) -> dict[str, Fit]:
        return {name: Fit(part) for name, part in views_of(self.state).items()}

    def _with_new_members(self, given: object, entity: str) -> Views:
        """Return the matrices `given` for new members of `entity`, as data that has every view.

        All other entities keep the fit's members, in the fit's order. A view that is not given has
        every cell missing.
        """
        axes, labels, new = self.state.model._axes, self.data.labels, {}
        for name, X in named_matrices(given, self.data, every=False).items():
            if entity not in axes[name]:
                raise DataError(f"The view {name!r} has no members of {entity!r}.")
            turned = axes[name][1] == entity
            X, other = (X.T, axes[name][0]) if turned else (X, axes[name][1])
            with in_view(name):
                X = in_column_order(labels[other], X)
            X = replace(X, columns=labels[other], positional=(X.positional[0], False))
            new[name] = X.T if turned else X
        lined = line_up(new, axes)
        labels = labels | {entity: lined.labels[entity]}
        return Views(
            {name: lined.get(name) or _nothing(labels, *axes[name]) for name in axes}, labels
        )


def as_fit(state: FitState) -> Fit:
    """Return the `Fit` of a state, which for several matrices is a `CollectiveFit`."""
    return (CollectiveFit if isinstance(state.data, Views) else Fit)(state)


def _nothing(labels: Mapping[str, pd.Index], rows: str, columns: str) -> Matrix:
    """Return a matrix over the members of two entities in which every cell is missing."""
    empty = sparse.csr_array((len(labels[rows]), len(labels[columns])))
    return Matrix(empty, labels[rows], labels[columns], "missing")
