"""The result of fitting several matrices together."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import PRNGKeyArray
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
from nbmf_zoo.models import GaussianFactor
from nbmf_zoo.results import _export
from nbmf_zoo.results._modes.grouping import Chains
from nbmf_zoo.results._posterior import Posterior
from nbmf_zoo.results._result import Fit, Selection


class CollectiveFit(Fit):
    """A fitted `Collective`: a factor matrix for each entity, shared by the views that have it.

    The methods that concern cells, such as `predict` and `interval`, take the name of a `view`.

    Attributes:
        data: The matrices by view. Each has a row or a column for every member of its two entities.
            The cells of a member that the view did not have are missing.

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

    model: Any
    data: Views

    @property
    def factors(self) -> dict[str, xr.DataArray]:
        """The posterior mean of each entity's factors, members × components."""
        return {entity: self._mean(f"{entity}_factors") for entity in self.model.entities}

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
            entity = self.model.views[view].rows
            X = self._with_new_members(given, entity)
            part = self._view_of(view, X, self._folded_in(X, entity))
        return part.predict(rows, columns)

    def interval(
        self,
        level: float = 0.9,
        rows: Selection = None,
        columns: Selection = None,
        *,
        view: str | None = None,
    ) -> xr.DataArray:
        """Return central credible intervals for the means of a view's cells, as `Fit.interval`."""
        return self.view(self._require_view(view)).interval(level, rows, columns)

    def log_predictive(self, test: object) -> float:
        """Return the mean log predictive density of the cells of `test` that are not missing.

        `test` is a dictionary with a matrix for each of some views. Every cell has the same weight.
        """
        total, parts = 0.0, named_matrices(test, self.data, every=False)
        if not (cells := sum(X.n_observed for X in parts.values())):
            raise DataError("Every cell of the test data is missing.")
        for name, X in parts.items():
            with in_view(name):
                total += X.n_observed and X.n_observed * self.view(name).log_predictive(X)
        return total / cells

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
        entity = self.model.views[first].rows if entity is None else entity
        new, site = self._with_new_members(X, entity), f"{entity}_factors"
        fit = copy.copy(self)
        fit.model = self.model._for_new_members(new, entity)
        draws = fit._folded_in(new, entity, self._best_chains).flat[site]
        factors = draws.mean(axis=0, dtype=float)
        return _export.labelled(factors, (entity, "component"), new, site)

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

    def variance_explained(self) -> pd.DataFrame:
        tables = {name: part.variance_explained()["obs"] for name, part in self._views.items()}
        return pd.DataFrame(tables).rename_axis(columns="view")

    def _require_view(self, name: str | None) -> str:
        if name is None or name not in self.data:
            raise ValueError(f"Name a view, not {name!r}. There are: {listed(self.data)}.")
        return name

    @property
    def _extent(self) -> str:
        return ", ".join("{} ({:,} × {:,})".format(name, *X.shape) for name, X in self.data.items())

    def _descriptions(self, active: np.ndarray) -> dict[str, Any]:
        explained = self.variance_explained().iloc[active]
        found = {f"of_{name}": shares.to_numpy() for name, shares in explained.items()}
        if self._agreement is None:
            return found
        telling = {name: part._telling(active, 3) for name, part in self._views.items()}
        leading = enumerate(explained.idxmax(axis=1))
        return found | {"top_columns": [f"{v}: {', '.join(telling[v][k])}" for k, v in leading]}

    def _groups(self, log_likelihood: bool, key: PRNGKeyArray | None) -> dict[str, xr.Dataset]:
        predicted = _export.labelled(
            self._posterior.records.predicted, ("chain", "draw", "probe"), self.data, "predicted"
        )
        cells = self._cell_groups(self._posterior, log_likelihood, key)
        return _export.draw_groups(self._posterior, self.data, predicted) | cells

    def _cell_groups(
        self, draws: Posterior, log_likelihood: bool, key: PRNGKeyArray | None
    ) -> dict[str, xr.Dataset]:
        """Return the groups of all views together, their dimensions named after the entities."""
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
        """Return the `Fit` of one view of `X`, with its sites named as those of a single matrix."""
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
        part = _ViewFit(
            link.likelihood, self.method, X[name], self.settings, *parts, self._agreement
        )
        # The fit's means are not those of new rows, and a row cannot be independent of itself.
        own = posterior is self._posterior and len(axes) == 2
        part._from_means = self._from_means and own and isinstance(link.likelihood, GaussianFactor)
        return part

    def _with_new_members(self, given: object, entity: str) -> Views:
        """Return the matrices `given` for new members of `entity`, as data that has every view.

        All other entities keep the fit's members, in the fit's order. A view that is not given has
        every cell missing.
        """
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
    """One view of a `CollectiveFit`. It cannot score new rows, as that takes the whole model."""

    def _folded_in(
        self, X: Matrix | Views, dim: str = "row", chains: Chains | None = None
    ) -> Posterior:
        raise ValueError("New rows need the whole model: use the collective fit's transform.")


def _nothing(labels: Mapping[str, pd.Index], rows: str, columns: str) -> Matrix:
    """Return a matrix over the members of two entities in which every cell is missing."""
    empty = sparse.csr_array((len(labels[rows]), len(labels[columns])))
    return Matrix(empty, labels[rows], labels[columns], "missing")
