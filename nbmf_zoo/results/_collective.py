"""The result of fitting several matrices together."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import jax
import numpy as np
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
from nbmf_zoo.encoded.places import probes
from nbmf_zoo.results import _export
from nbmf_zoo.results._posterior import Posterior
from nbmf_zoo.results._result import Fit


class CollectiveFit(Fit):
    """A fitted `Collective`. Its `data` holds each view under the labels of all its entities'
    members, and what concerns cells takes a `view`.
    """

    model: Any
    data: Any

    @property
    def factors(self) -> dict[str, xr.DataArray]:
        """By entity: the posterior mean, members × components."""
        return {entity: self._mean(f"{entity}_factors") for entity in self.model.entities}

    @property
    def scores(self) -> xr.DataArray:
        raise AttributeError("A Collective has factors[entity], and view(name).scores.")

    @property
    def loadings(self) -> xr.DataArray:
        raise AttributeError("A Collective has factors[entity], and view(name).loadings.")

    def view(self, name: str) -> Fit:
        """One view as the fit of a single matrix, for its `scores`, `loadings` and plots."""
        if name not in self.data:
            raise ValueError(f"Name a view, not {name!r}. There are: {listed(self.data)}.")
        return self._views[name]

    def predict(
        self, rows: Any = None, columns: Any = None, *, view: Any = None, given: Any = None
    ) -> xr.DataArray:
        """The posterior mean of a view's cells, also for members that only other views have.

        Args:
            rows: Some of the view's rows, as for a single matrix.
            columns: Likewise.
            view: The view's name.
            given: To predict new rows, their matrices in some views, as for `transform`.
        """
        part = self.view(view)
        if given is not None:
            entity = self.model.views[view].rows
            X = self._with_new_members(given, entity)
            part = self._view_of(view, X, self._folded_in(X, entity))
        return part.predict(rows, columns)

    def interval(
        self, level: float = 0.9, rows: Any = None, columns: Any = None, *, view: Any = None
    ) -> xr.DataArray:
        """Central credible intervals for the means of a view's cells."""
        return self.view(view).interval(level, rows, columns)

    def log_predictive(self, test: Any) -> float:
        """The mean log predictive density over the cells of some views, given by name."""
        total, parts = 0.0, named_matrices(test, self.data, every=False)
        if not (cells := sum(X.n_observed for X in parts.values())):
            raise DataError("Every cell of the test data is missing.")
        for name, X in parts.items():
            with in_view(name):
                total += X.n_observed and X.n_observed * self.view(name).log_predictive(X)
        return total / cells

    def perplexity(self, test: Any, *, given: Any = None) -> float:
        raise ValueError("Perplexity is for one view of counts: use view(name).perplexity.")

    def transform(self, X: Any, entity: str | None = None) -> xr.DataArray:
        """The factors of new members of an entity, with all else held at its mean.

        Args:
            X: Their matrices in some of the views, by name.
            entity: By default, that of the first matrix's rows.
        """
        first = next(iter(named_matrices(X, self.data, every=False)))
        entity = self.model.views[first].rows if entity is None else entity
        X, site = self._with_new_members(X, entity), f"{entity}_factors"
        factors = self._folded_in(X, entity).flat[site].mean(axis=0, dtype=float)
        return _export.labelled(factors, (entity, "component"), X, site)

    def variance_explained(self) -> pd.DataFrame:
        tables = {name: part.variance_explained()["obs"] for name, part in self._views.items()}
        return pd.DataFrame(tables).rename_axis(columns="view")

    @property
    def _extent(self) -> str:
        return ", ".join("{} ({:,} × {:,})".format(name, *X.shape) for name, X in self.data.items())

    def _descriptions(self, active: np.ndarray) -> dict[str, Any]:
        return {
            f"of_{name}": shares.to_numpy()[active]
            for name, shares in self.variance_explained().items()
        }

    def _groups(self, log_likelihood: bool, key: Any) -> dict[str, xr.Dataset]:
        predicted = _export.labelled(
            self._posterior.records.predicted, ("chain", "draw", "probe"), self.data, "predicted"
        )
        cells = self._cell_groups(self._posterior, log_likelihood, key)
        return _export.draw_groups(self._posterior, self.data, predicted) | cells

    def _cell_groups(
        self, draws: Posterior, log_likelihood: bool, key: Any
    ) -> dict[str, xr.Dataset]:
        arrays: dict[str, list[xr.DataArray]] = {}
        for i, name in enumerate(self.data):
            part = self._view_of(name, self.data, draws)
            own_key = None if key is None else jax.random.fold_in(key, i)
            entities = dict(zip(("row", "column"), self.model._axes[name], strict=True))
            for group, found in _export.cell_groups(
                part._posterior, part.model, part.data, log_likelihood, own_key
            ).items():
                shared = ("chain", "draw")
                names = {
                    n: entities.get(n, f"{name}_{n}") for n in found.variables if n not in shared
                }
                arrays.setdefault(group, []).append(found.rename(names)[f"{name}_obs"])
        return {group: _export.dataset(found) for group, found in arrays.items()}

    @cached_property
    def _views(self) -> dict[str, Fit]:
        return {name: self._view_of(name, self.data, self._posterior) for name in self.data}

    def _view_of(self, name: str, X: Views, posterior: Posterior) -> Fit:
        link, records = self.model._links[name], posterior.records
        records = records._replace(sites=link.local(records.sites))
        if records.predicted is not None:
            sizes = [len(probes(matrix.shape).rows) for matrix in X.values()]
            pieces = np.split(records.predicted, np.cumsum(sizes), axis=-1)
            records = records._replace(predicted=pieces[list(X).index(name)])
        axes = dict(zip(self.model._axes[name], ("row", "column"), strict=True))
        dims = {
            site: tuple(axes[dim] for dim in posterior.dims[link.prefix + site])
            for site in records.sites.keys() - {"scores", "loadings"}
        } | {"scores": ("row", "component"), "loadings": ("component", "column")}
        parts = Posterior(records, dims), link.local(self._means), self.objective, self._settled
        return _ViewFit(link.likelihood, self.method, X[name], self.settings, *parts)

    def _with_new_members(self, given: Any, entity: str) -> Views:
        """Every view under the fit's labels, but for `entity`. What is not given is missing."""
        axes, labels, new = self.model._axes, self.data.labels, {}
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


class _ViewFit(Fit):
    def _folded_in(self, X: Any, dim: str = "row") -> Posterior:
        raise ValueError("New rows need the whole model: use the collective fit's transform.")


def _nothing(labels: Mapping[str, pd.Index], rows: str, columns: str) -> Matrix:
    empty = sparse.csr_array((len(labels[rows]), len(labels[columns])))
    return Matrix(empty, labels[rows], labels[columns], "missing")
