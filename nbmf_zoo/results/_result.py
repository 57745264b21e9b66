"""`Fit`: what every method returns."""

import html
import math
import os
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from nbmf_zoo import __version__
from nbmf_zoo.core.keys import root_key
from nbmf_zoo.data import (
    Matrix,
    as_matrix,
    in_column_order,
    require_memory,
    select,
    streamed_if_possible,
)
from nbmf_zoo.encoded.places import Grid
from nbmf_zoo.models import Model
from nbmf_zoo.results import _arviz, _convergence, _export, _scoring, _summary
from nbmf_zoo.results._anndata import write_into
from nbmf_zoo.results._forecast import forecast
from nbmf_zoo.results._posterior import Posterior
from nbmf_zoo.results._prior import prior_of
from nbmf_zoo.results._rotation import steady
from nbmf_zoo.results._saving import save
from nbmf_zoo.results._transform import fold_in, in_blocks

_ACTIVE_SHARE = 0.01
_TOP_COLUMNS = 5
_PRIOR_DRAWS = 200


class Fit:
    """A fitted model, made by `nbmf_zoo.fit`. Components are aligned and numbered largest first.

    Attributes:
        model: The model, with the constants that were taken from the data.
        method: The method's name.
        data: The matrix that was fitted; a `Stream` if it was not all in memory.
        settings: What `fit` was given, with the defaults filled in.
        objective: An optimiser's objective after each iteration; `None` for a sampler.
    """

    def __init__(
        self,
        model: Model,
        method: str,
        data: Any,
        settings: dict[str, Any],
        posterior: Posterior,
        means: dict[str, np.ndarray],
        objective: np.ndarray | None,
        settled: bool | None,
    ) -> None:
        self.model, self.method, self.data, self.settings = model, method, data, settings
        self.objective = objective
        self._posterior, self._means, self._settled = posterior, means, settled

    @property
    def means(self) -> dict[str, xr.DataArray]:
        """The posterior mean of every latent site, the learned hyperparameters among them."""
        return {name: self._mean(name) for name in self._means}

    @property
    def scores(self) -> xr.DataArray:
        """The posterior mean, rows × components."""
        return self._mean("scores")

    @property
    def loadings(self) -> xr.DataArray:
        """The posterior mean, components × columns."""
        return self._mean("loadings")

    @property
    def shares(self) -> xr.DataArray:
        """Each component's share of the fitted signal, the sum of `|scores @ loadings|` by term.

        For Gaussian factors it is the sum of squares, as in principal components.
        """
        return _export.labelled(self._shares.mean(axis=(0, 1)), ("component",), self.data, "share")

    @property
    def active_rank(self) -> int:
        """The number of components with at least 1% of the fitted signal."""
        return len(self._active)

    @property
    def uncertainty(self) -> str:
        """`"sampled"`, `"variational"`, or `"none"` for a point estimate."""
        if self.objective is None:
            return "sampled"
        return "variational" if "draws" in self.settings else "none"

    @property
    def converged(self) -> bool:
        """Whether the chains agree, or the objective has settled. `verdict` gives the reason."""
        return self._judgement[0]

    @property
    def verdict(self) -> str:
        """The state of convergence in plain words."""
        return self._judgement[1]

    @property
    def notes(self) -> list[str]:
        """What to know before relying on this fit."""
        return _summary.notes(self)

    def predict(self, rows: Any = None, columns: Any = None) -> xr.DataArray:
        """The posterior mean of every cell, or of those in some rows and columns.

        `rows` and `columns` take labels, a Boolean mask or a slice. Integers are positions unless
        the labels are themselves integers.
        """
        at, part = self._selected(rows, columns)
        return _export.labelled(self._predict_at(*at), ("row", "column"), part, "predicted")

    def interval(self, level: float = 0.9, rows: Any = None, columns: Any = None) -> xr.DataArray:
        """Central credible intervals for the cells' means, with the `bound`s lower and upper.

        They are for the noiseless signal, not for a new observation. `rows` and `columns` are those
        of `predict`.
        """
        levels = self._tails(level)
        at, part = self._selected(rows, columns)
        bounds = self._posterior.quantiles(self.model, at, levels)
        found = _export.labelled(bounds, ("bound", "row", "column"), part, "interval")
        return found.assign_coords(bound=["lower", "upper"])

    def forecast(self, steps: int = 1, level: float = 0.9) -> xr.DataArray:
        """For a model of time steps: the expected rows after the last, under labels that go on.

        A sampled fit adds the coordinates `lower` and `upper`: the central interval of this `level`
        for each future value, its noise included.
        """
        if self.model.holdout_unit != "steps":
            raise ValueError(f"{self.model.traits.title} knows nothing of time. Use TemporalNMF.")
        if isinstance(steps, bool) or not isinstance(steps, Integral) or steps < 1:
            raise ValueError(f"steps must be a whole number from 1, not {steps!r}.")
        with self._posterior.precision(True):
            return forecast(
                self, int(steps), self._tails(level) if self.uncertainty != "none" else None
            )

    def log_predictive(self, test: Any) -> float:
        """The mean, over the cells of `test` that are not missing, of the log predictive density.

        Rows and columns are matched with the fit's by label, and may be a subset of them. A
        multinomial model scores tokens, not cells: the result is then `-log(perplexity(test))`.
        """
        if self.model.per_token:
            return -math.log(self.perplexity(test))
        return _scoring.per_cell(self._posterior, self.model, self.data, as_matrix(test))

    def perplexity(self, test: Any, *, given: Any = None) -> float:
        """For counts: the perplexity of the tokens of `test`, each predicted from its own row.

        Args:
            test: Held-out tokens, as from `holdout(X, by="counts")`.
            given: For rows that were not fitted, their other tokens, from which their scores are
                inferred. That is document completion.
        """
        data, posterior = self.data, self._posterior
        if given is not None:
            data = self._with_own_columns(given)
            posterior = self._folded_in(data)
        return math.exp(
            -_scoring.per_token(posterior, self.model.for_new_rows(data), data, as_matrix(test))
        )

    def transform(self, X: Any) -> xr.DataArray:
        """The scores of new rows, with the loadings and hyperparameters held at their means.

        A sampled fit does this for each chain, and averages. Many rows are taken in blocks, so `X`
        may be a `stream`.
        """
        X = streamed_if_possible(X)
        scores = [
            self._folded_in(self._with_own_columns(block)).flat["scores"].mean(axis=0, dtype=float)
            for block in in_blocks(self.model, X)
        ]
        return _export.labelled(np.concatenate(scores), ("row", "component"), X, "scores")

    def summary(self) -> pd.DataFrame:
        """A row per active component: share, diagnostics, learned hyperparameters, top columns."""
        return _summary.components(self)

    def variance_explained(self) -> pd.DataFrame:
        """For Gaussian factors: the share of each view's variance, by component and view.

        It is the variance of the observed cells on the scale of the predictor, biases aside.
        """
        with self._posterior.precision():
            shares = self.model.variance_explained(self._means, self.data)
        return pd.DataFrame({"obs": shares}).rename_axis(index="component", columns="view")

    def diagnostics(self) -> pd.DataFrame:
        """R-hat and the effective number of draws for each check behind `converged`."""
        if self.uncertainty != "sampled":
            raise ValueError(f"{self.method!r} runs no chains. See objective and verdict instead.")
        return _summary.checks(self)

    @cached_property
    def idata(self) -> Any:
        """The draws for ArviZ: an `InferenceData` under ArviZ 0.23, a `DataTree` under 1.x."""
        return self.to_arviz()

    def to_arviz(
        self,
        *,
        log_likelihood: bool = False,
        posterior_predictive: bool = False,
        prior_predictive: bool = False,
        column_dim: str = "column",
    ) -> Any:
        """`idata`, with groups of size draws × cells added on request.

        Args:
            log_likelihood: Add the pointwise log likelihood, for `arviz.loo` and `arviz.compare`.
            posterior_predictive: Add a matrix simulated from each draw.
            prior_predictive: Add 200 draws from the prior, and a matrix simulated from each.
            column_dim: Another name for the dimension `column`. ArviZ 1.x reserves that one in its
                plots of several panels, such as `plot_forest` and `plot_trace_dist`.
        """
        key = root_key(self.settings["seed"], stream=1) if posterior_predictive else None
        groups = self._groups(log_likelihood, key)
        if prior_predictive:
            prior, key = prior_of(self, _PRIOR_DRAWS), root_key(self.settings["seed"], stream=5)
            groups["prior"] = _export.dataset(_export.site_arrays(prior, self.data))
            cells = self._cell_groups(prior, False, key)
            groups |= {"prior_predictive": cells.pop("posterior_predictive"), **cells}
        groups = {
            name: group.rename(column=column_dim) if "column" in group.dims else group
            for name, group in groups.items()
        }
        return _arviz.container(groups, self._attributes())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it, with its data, as a netCDF file that `nbmf_zoo.load` and ArviZ open.

        A file that is already there is replaced, and only once the new one is whole.
        """
        save(self, path)

    def to_anndata(self, adata: Any, key: str = "nbmf") -> None:
        """Put the scores in `adata.obsm["X_KEY"]`, and the loadings in `varm["KEY_loadings"]`.

        They are matched by label, and are NaN for cells and genes that were not fitted.
        """
        write_into(self, adata, key)

    def _attributes(self) -> dict[str, Any]:
        return {
            "inference_library": "nbmf_zoo",
            "inference_library_version": __version__,
            "model": repr(self.model),
            "method": self.method,
            "notes": " ".join(self.notes),
        }

    def _repr_html_(self) -> str:
        title, *notes = map(html.escape, repr(self).splitlines())
        table = self.summary().to_html(float_format="{:.3g}".format, max_rows=20, border=0)
        return f"<p><strong>{title}</strong><br>{'<br>'.join(notes)}</p>{table}"

    def __repr__(self) -> str:
        title = (
            f"{self.model.traits.title} fitted by {self.method} to {self._extent}: "
            f"{self.active_rank} of {self.model.rank} components active."
        )
        return "\n".join([title, *self.notes])

    @property
    def _extent(self) -> str:
        return "{:,} rows × {:,} columns".format(*self.data.shape)

    def _descriptions(self, active: np.ndarray) -> dict[str, Any]:
        """The last columns of `summary`."""
        top = np.argsort(-np.abs(self._means["loadings"][active]), kind="stable")[:, :_TOP_COLUMNS]
        return {"top_columns": [", ".join(map(str, self.data.columns[best])) for best in top]}

    def _groups(self, log_likelihood: bool, key: Any) -> dict[str, xr.Dataset]:
        posterior, X = self._posterior, self.data
        groups = _export.draw_groups(posterior, X, _export.probed(posterior, X))
        return groups | self._cell_groups(posterior, log_likelihood, key)

    def _cell_groups(
        self, draws: Posterior, log_likelihood: bool, key: Any
    ) -> dict[str, xr.Dataset]:
        return _export.cell_groups(draws, self.model, self.data, log_likelihood, key)

    def _selected(self, rows: Any, columns: Any) -> tuple[Grid, Matrix]:
        """The cells that a user names, and a matrix with their labels."""
        rows, columns = (
            select(self.data.rows, rows, "row"),
            select(self.data.columns, columns, "column"),
        )
        cells = f"{len(rows):,} × {len(columns):,} cells"
        require_memory(
            24.0 * len(rows) * len(columns), cells, "Ask for some rows or columns at a time."
        )
        return Grid(rows, columns), Matrix(None, self.data.rows[rows], self.data.columns[columns])

    def _tails(self, level: float) -> list[float]:
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, not {level!r}.")
        if self.uncertainty == "none":
            raise ValueError(f"{self.method!r} gives a point estimate, which has no intervals.")
        return [(1 - level) / 2, (1 + level) / 2]

    def _with_own_columns(self, X: Any) -> Matrix:
        return in_column_order(self.data.columns, as_matrix(X))

    def _folded_in(self, X: Any, dim: str = "row") -> Posterior:
        with self._posterior.precision(self.model.needs_float64(X)):
            return fold_in(self, X, dim)

    def _predict_at(self, rows: Any, columns: Any) -> np.ndarray:
        return self._posterior.mean(self.model, Grid(rows, columns))

    def _mean(self, name: str) -> xr.DataArray:
        values = np.array(self._means[name], dtype=float)
        return _export.labelled(values, self._posterior.dims[name], self.data, name)

    @cached_property
    def _shares(self) -> np.ndarray:
        return self._posterior.shares(self.model)

    @property
    def _active(self) -> np.ndarray:
        large = self._shares.mean(axis=(0, 1)) >= _ACTIVE_SHARE
        if self.model.symmetry == "rotation":
            large &= steady(
                self._posterior.flat,
                self._means,
                self._posterior.dims,
                self.model.traits.factor_sites,
            )
        return np.flatnonzero(large)

    @cached_property
    def _watched(self) -> dict[str, _convergence.Watched]:
        factors = {name: self._means[name] for name in self.model.traits.factor_sites}
        return _convergence.watched(self._posterior, factors, self._active)

    @cached_property
    def _judgement(self) -> tuple[bool, str]:
        return _summary.judgement(self)

    @property
    def _storage_note(self) -> str | None:
        return _summary.storage_note(self)
