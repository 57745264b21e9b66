"""`Fit`, the result that every method returns. Its longer computations are in the other modules."""

import math
import os
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from numbers import Integral
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Array, PRNGKeyArray

from nbmf_zoo import __version__
from nbmf_zoo.core.keys import root_key
from nbmf_zoo.data import (
    Matrix,
    Stream,
    Views,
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
from nbmf_zoo.results._modes.grouping import Agreement, Chains, active_components
from nbmf_zoo.results._modes.separate import findings, fit_of_mode
from nbmf_zoo.results._posterior import Posterior
from nbmf_zoo.results._prior import prior_of
from nbmf_zoo.results._saving import save
from nbmf_zoo.results._transform import fold_in, in_blocks
from nbmf_zoo.results._trust.display import as_html
from nbmf_zoo.results._trust.simulating import Bands, simulated_bands
from nbmf_zoo.results._uses import comparing, recommending, rotating
from nbmf_zoo.results._uses.new_rows import at_all_columns, with_own_covariates
from nbmf_zoo.results._uses.proportions import as_proportions
from nbmf_zoo.results._uses.telling import described, telling_columns

if TYPE_CHECKING:
    from anndata import AnnData

# Some rows or columns: one label or position, several, a Boolean mask, a slice, or `None` for all.
Selection = Hashable | Iterable[Hashable] | slice | None

_TOP_COLUMNS = 5
_PRIOR_DRAWS = 200


class Fit:
    """A fitted model, made by `nbmf_zoo.fit`. Components are aligned and numbered largest first.

    Where a sampler's chains end in different modes, the members that describe components, such as
    `scores`, `loadings`, `summary` and `transform`, describe the best mode alone. Predictions and
    `idata` cover all the chains.

    Attributes:
        model: The model, with the constants that were taken from the data.
        method: The method's name.
        data: The `Matrix` that was fitted, or a `Stream` if it was not all in memory.
        settings: The settings that `fit` was given, with the defaults filled in. For a sampler that
            ran in rounds, `warmup` and `thin` are those that it came to.
        objective: An optimiser's objective after each iteration. It is `None` for a sampler.

    Examples:
        >>> import nbmf_zoo as nz
        >>> X = nz.count_words(["goal goal team " * 8] * 3 + ["vote vote law " * 8] * 2)
        >>> fit = nz.fit(nz.models.GammaPoisson(2), X, "vb", progress=False)
        >>> fit.scores.shape, fit.active_rank, fit.converged
        ((5, 2), 2, True)
        >>> fit.loadings.idxmax("column").values.tolist()
        ['goal', 'vote']
    """

    # A fit that was saved or pickled before searches were compared has none.
    _agreement: Agreement | None = None
    # Whether `predict` multiplies the means. An earlier fit averages its draws, as it always did.
    _from_means = False
    # How the fit was made, as texts by name. docs/saving.md lists them.
    _history: Mapping[str, str] = MappingProxyType({})
    # The findings of `assess` that took time, each as its check, outcome and text.
    _assessed: tuple[tuple[str, ...], ...] = ()

    def __init__(
        self,
        model: Model,
        method: str,
        data: Matrix | Stream | Views,
        settings: dict[str, Any],
        posterior: Posterior,
        means: dict[str, np.ndarray],
        objective: np.ndarray | None,
        settled: bool | None,
        agreement: Agreement | None = None,
    ) -> None:
        self.model, self.method, self.settings = model, method, settings
        # The kind of data depends on the subclass, and on whether it was streamed.
        self.data: Any = data
        self.objective = objective
        self._posterior, self._means, self._settled = posterior, means, settled
        self._agreement = agreement

    @property
    def means(self) -> dict[str, xr.DataArray]:
        """The posterior mean of every latent site, the learned hyperparameters among them."""
        return {name: self._mean(name) for name in self._means}

    @property
    def scores(self) -> xr.DataArray:
        """The posterior mean of the scores, rows × components."""
        return self._mean("scores")

    @property
    def loadings(self) -> xr.DataArray:
        """The posterior mean of the loadings, components × columns."""
        return self._mean("loadings")

    @property
    def proportions(self) -> xr.DataArray:
        """Each component's share of each row, rows × components, for scores that are not negative.

        Unlike the scores of a Poisson model, these do not grow with a row's total.
        """
        shares = as_proportions(self, self.scores.to_numpy())
        return self._labelled(shares, ("row", "component"), "proportions")

    @property
    def effects(self) -> xr.DataArray:
        """The posterior mean of what each term of the covariates adds to each column's predictor.

        It is terms × columns, per unit of a number, or against the first level of a category. The
        site `effects` of `idata` has the draws, which for a standardised model are in deviations.
        """
        if "effects" not in self._means:
            raise AttributeError("This fit has no effects, since it was given no covariates.")
        units = getattr(self.model, "units", None)
        return self._mean("effects") * (1 if units is None else units.deviations)

    @property
    def shares(self) -> xr.DataArray:
        """Each component's share of the fitted signal, averaged over the draws.

        A component's size is the sum of the absolute values of its term in `scores @ loadings`. For
        Gaussian factors it is the sum of squares, as in principal components.
        """
        shares = self._best_shares.mean(axis=(0, 1))
        return self._labelled(shares, ("component",), "share")

    @property
    def stability(self) -> xr.DataArray:
        """For each component, the share of the independent searches that found it.

        A search is one of a sampler's chains, or one of an optimiser's runs. It has found a
        component if one of its own has a term in `scores @ loadings` at a cosine of at least 0.9 to
        that component's. After a single search nothing can be said, and the values are NaN.
        """
        found = findings(self)
        shares = found.mean(axis=0) if len(found) > 1 else np.full(found.shape[1], np.nan)
        return self._labelled(shares, ("component",), "stability")

    @property
    def modes(self) -> list[Self]:
        """A fit for each group of chains that have the same components, best first.

        The best mode has the highest mean log likelihood, and is the one that `scores` and
        `loadings` describe. Each fit holds a copy of its chains' draws, and numbers its own
        components largest first. If all chains agree, or the method is an optimiser, the list
        holds just this fit.
        """
        if self._agreement is None or len(self._agreement.modes) == 1:
            return [self]
        modes = enumerate(self._agreement.modes)
        return [self._derived(fit_of_mode(self, chains), f"modes[{i}]") for i, chains in modes]

    @property
    def active_rank(self) -> int:
        """The number of components with at least 1% of the fitted signal."""
        return len(self._active)

    @property
    def uncertainty(self) -> str:
        """The kind of uncertainty: `"sampled"`, `"variational"`, or `"none"` (a point estimate)."""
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
        """The verdict on convergence, followed by any caveats about the draws, as sentences."""
        return _summary.notes(self)

    def predict(
        self,
        rows: Selection = None,
        columns: Selection = None,
        *,
        given: Any = None,
        covariates: object = None,
    ) -> xr.DataArray:
        """Return the posterior mean of every cell, or of those in some rows and columns.

        `rows` and `columns` take labels, a Boolean mask or a slice of positions. Integers are
        labels where the labels are numbers, also as text such as `"15"`, and otherwise positions.

        With `given`, the cells are those of new rows, predicted from the cells that they have. It
        is a table with any of the fit's columns, or for one row a Series or a dictionary. A column
        that is left out is missing, or for a multinomial zero. `covariates` are as in `transform`.

        Examples:
            >>> import nbmf_zoo as nz
            >>> X = nz.count_words(["goal goal team " * 8] * 3 + ["vote vote law " * 8] * 2)
            >>> fit = nz.fit(nz.models.GammaPoisson(2), X, "vb", progress=False)
            >>> fit.predict().shape
            (5, 4)
            >>> means = fit.predict(rows=[0, 4], columns=["goal", "vote"])
            >>> bool(abs(means - [[16, 0], [0, 16]]).max() < 1)
            True
        """
        if given is not None or covariates is not None:
            return self._of_new_rows(given, covariates).predict(rows, columns)
        at, part = self._selected(rows, columns)
        return _export.labelled(self._predict_at(*at), ("row", "column"), part, "predicted")

    def interval(
        self, level: float = 0.9, rows: Selection = None, columns: Selection = None
    ) -> xr.DataArray:
        """Return central credible intervals for the cells' means, as bounds × rows × columns.

        The dimension `bound` has the labels `"lower"` and `"upper"`. The intervals are for the
        noiseless signal, not for a new observation. `rows` and `columns` are as in `predict`.

        Raises:
            ValueError: If the fit is a point estimate, or `level` is not between 0 and 1.

        Examples:
            >>> import nbmf_zoo as nz
            >>> X = nz.count_words(["goal goal team " * 8] * 3 + ["vote vote law " * 8] * 2)
            >>> fit = nz.fit(nz.models.GammaPoisson(2), X, "vb", progress=False)
            >>> lower, upper = fit.interval(0.9).sel(row=0, column="goal")
            >>> bool(lower < 16 < upper)
            True
        """
        levels = self._tails(level)
        at, part = self._selected(rows, columns)
        bounds = self._posterior.quantiles(self.model, at, levels)
        found = _export.labelled(bounds, ("bound", "row", "column"), part, "interval")
        return found.assign_coords(bound=["lower", "upper"])

    # Each of these has a module of its own, which documents it.
    recommend = recommending.recommend
    compare = comparing.compare
    rotated = rotating.rotated

    def forecast(self, steps: int = 1, level: float | None = None) -> xr.DataArray:
        """Return the expected values of the next `steps` rows, for a model of time steps.

        The new rows' labels continue those of the data. A sampled fit adds the coordinates `lower`
        and `upper`: the central interval of this `level`, by default 0.9, for each future value,
        its noise included. A point estimate has no interval, and refuses a `level`.

        Examples:
            >>> import nbmf_zoo as nz
            >>> import pandas as pd
            >>> months = pd.period_range("2024-01", periods=4, freq="M")
            >>> X = pd.DataFrame({"tea": [20, 24, 22, 26], "coffee": [41, 45, 47, 50]}, months)
            >>> fit = nz.fit(nz.models.TemporalNMF(1), X, "mm", progress=False)
            >>> [str(month) for month in fit.forecast(2)["row"].values]
            ['2024-05', '2024-06']
        """
        if self.model.holdout_unit != "steps":
            raise ValueError(f"{self.model.traits.title} knows nothing of time. Use TemporalNMF.")
        if isinstance(steps, bool) or not isinstance(steps, Integral) or steps < 1:
            raise ValueError(f"steps must be a whole number from 1, not {steps!r}.")
        with self._posterior.precision(True):
            return forecast(self, int(steps), self._tails_if_any(level))

    def log_predictive(self, test: object) -> float:
        """Return the mean log predictive density of the cells of `test` that are not missing.

        Higher is better. Rows and columns are matched with the fit's by label, and may be a subset
        of them. A multinomial model scores tokens, not cells: the result is then
        `-log(perplexity(test))`.

        Examples:
            >>> import nbmf_zoo as nz
            >>> X = nz.count_words(["goal goal team " * 8] * 3 + ["vote vote law " * 8] * 2)
            >>> train, test = nz.holdout(X, by="counts")
            >>> fit = nz.fit(nz.models.GammaPoisson(2), train, "vb", progress=False)
            >>> -2 < fit.log_predictive(test) < 0
            True
        """
        if self.model.per_token:
            return -math.log(self.perplexity(test))
        return _scoring.per_cell(self._posterior, self.model, self.data, as_matrix(test))

    def perplexity(self, test: object, *, given: object = None) -> float:
        """Return the perplexity of the tokens of `test`, each predicted from its own row.

        This is for models of counts. Lower is better, and a uniform guess scores the number of
        columns.

        Args:
            test: Held-out tokens, as from `holdout(X, by="counts")`.
            given: For rows that were not fitted, their other tokens, from which their scores are
                inferred. This is known as document completion.

        Examples:
            Each document uses two of the four words.

            >>> import nbmf_zoo as nz
            >>> X = nz.count_words(["goal goal team " * 8] * 3 + ["vote vote law " * 8] * 2)
            >>> train, test = nz.holdout(X, by="counts")
            >>> fit = nz.fit(nz.models.GammaPoisson(2), train, "vb", progress=False)
            >>> round(fit.perplexity(test))
            2
        """
        data, posterior = self.data, self._posterior
        if given is not None:
            data = with_own_covariates(self, self._with_own_columns(given), None)
            posterior = self._folded_in(data)
        return math.exp(
            -_scoring.per_token(posterior, self.model.for_new_rows(data), data, as_matrix(test))
        )

    def transform(self, X: object, *, covariates: object = None) -> xr.DataArray:
        """Return the scores of new rows, holding the loadings and hyperparameters at their means.

        A sampled fit does this for each chain of the best mode, and averages the results. Many rows
        are taken in blocks, so `X` may be a `stream`. Its columns are matched with the fit's by
        label. A fit with `covariates` needs those of the new rows, unless it knows their labels.

        Examples:
            >>> import nbmf_zoo as nz
            >>> X = nz.count_words(["goal goal team " * 8] * 3 + ["vote vote law " * 8] * 2)
            >>> fit = nz.fit(nz.models.GammaPoisson(2), X, "vb", progress=False)
            >>> new = nz.count_words(["vote law vote", "team goal"], vocabulary=X.columns)
            >>> fit.transform(new).values.argmax(axis=1).tolist()
            [1, 0]
        """
        data = with_own_covariates(self, streamed_if_possible(X), covariates)
        scores = [
            self._folded_in(self._with_own_columns(block), chains=self._best_chains)
            .flat["scores"]
            .mean(axis=0, dtype=float)
            for block in in_blocks(self.model, data)
        ]
        found = _export.labelled(np.concatenate(scores), ("row", "component"), data, "scores")
        return _export.named(found, self.model)

    def summary(self) -> pd.DataFrame:
        """Return a table with a row for each active component.

        It gives the component's share, its learned hyperparameters, and as `top_columns` those
        that set it apart from the others. A fit with uncertainty adds a 90% interval for the share,
        and one of several searches adds `stability`. A sampled fit adds `r_hat` and `ess`, which
        compare all the chains, whatever their modes.

        Examples:
            >>> import nbmf_zoo as nz
            >>> X = nz.count_words(["goal goal team " * 8] * 3 + ["vote vote law " * 8] * 2)
            >>> fit = nz.fit(nz.models.GammaPoisson(2), X, "vb", progress=False)
            >>> fit.summary()["share"].round(1).tolist()
            [0.6, 0.4]
        """
        return _summary.components(self)

    def variance_explained(self) -> pd.DataFrame:
        """Return the share of each view's variance that each component explains.

        This is for Gaussian factors. The table is components × views, and a single matrix is the
        view `"obs"`. The variance is that of the observed cells on the scale of the predictor,
        biases aside.
        """
        with self._posterior.precision():
            shares = self.model.variance_explained(self._means, self.data)
        return pd.DataFrame({"obs": shares}).rename_axis(index="component", columns="view")

    def diagnostics(self) -> pd.DataFrame:
        """Return R-hat and the effective number of draws for each check behind `converged`.

        Raises:
            ValueError: If the method is not a sampler.
        """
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
        """Return the draws as `idata` does, adding on request groups of size draws × cells.

        Args:
            log_likelihood: Add the pointwise log likelihood, for `arviz.loo` and `arviz.compare`.
            posterior_predictive: Add a matrix simulated from each draw.
            prior_predictive: Add 200 draws from the prior, and a matrix simulated from each.
            column_dim: Another name for the dimension `column`. ArviZ 1.x reserves that one in its
                plots of several panels, such as `plot_forest` and `plot_trace_dist`.

        Examples:
            >>> import nbmf_zoo as nz
            >>> X = nz.count_words(["goal goal team " * 8] * 3 + ["vote vote law " * 8] * 2)
            >>> fit = nz.fit(nz.models.GammaPoisson(2), X, "vb", progress=False)
            >>> fit.to_arviz(column_dim="word").posterior["loadings"].dims
            ('chain', 'draw', 'component', 'word')
        """
        if column_dim != "column" and "column" not in self.data._labels:
            raise ValueError("This fit's dimensions are named by its entities: drop column_dim.")
        key = root_key(self.settings["seed"], stream=1) if posterior_predictive else None
        groups = self._groups(log_likelihood, key)
        if prior_predictive:
            prior, key = prior_of(self, _PRIOR_DRAWS), root_key(self.settings["seed"], stream=5)
            drawn = _export.dataset(_export.site_arrays(prior, self.data))
            groups["prior"] = _export.named(drawn, self.model)
            cells = self._cell_groups(prior, False, key)
            groups |= {"prior_predictive": cells.pop("posterior_predictive"), **cells}
        groups = {
            name: group.rename(column=column_dim) if "column" in group.dims else group
            for name, group in groups.items()
        }
        return _arviz.container(groups, self._attributes())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, with its data, as a netCDF file that `nbmf_zoo.load` and ArviZ open.

        An existing file is replaced, but only once the new one is complete.

        Examples:
            >>> import nbmf_zoo as nz
            >>> import tempfile
            >>> X = nz.count_words(["goal goal team " * 8] * 3 + ["vote vote law " * 8] * 2)
            >>> fit = nz.fit(nz.models.GammaPoisson(2), X, "vb", progress=False)
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     fit.save(f"{folder}/fit.nc")
            ...     nz.load(f"{folder}/fit.nc").scores.equals(fit.scores)
            True
        """
        save(self, path)

    def to_anndata(self, adata: "AnnData", key: str = "nbmf") -> None:
        """Put the scores in `adata.obsm["X_KEY"]`, and the loadings in `varm["KEY_loadings"]`.

        They are matched by label, and are NaN for cells and genes that were not fitted.
        Where there are `proportions`, they go in `obsm["X_KEY_proportions"]`. `adata.uns[key]` gets
        the model, the method, the components' names and shares, and the verdict.
        """
        write_into(self, adata, key)

    def _attributes(self) -> dict[str, Any]:
        """Return the attributes that describe the fit in ArviZ's container and in a saved file."""
        return {
            "inference_library": "nbmf_zoo",
            "inference_library_version": __version__,
            "model": repr(self.model),
            "method": self.method,
            "notes": " ".join(self.notes),
        }

    def _repr_html_(self) -> str:
        return as_html(self)

    def __repr__(self) -> str:
        title = (
            f"{self.model.traits.title} fitted by {self.method} to {self._extent}: "
            f"{self.active_rank} of {self.model.rank} components active."
        )
        return "\n".join([title, *self.notes])

    @property
    def _extent(self) -> str:
        """The size of the data in words, for the title of the `repr`."""
        return "{:,} rows × {:,} columns".format(*self.data.shape)

    def _descriptions(self, active: np.ndarray) -> dict[str, Any]:
        """Return the last columns of `summary`, which describe the `active` components."""
        loadings, labels = self._means["loadings"][active], self.data.columns
        if self._agreement is None:
            # A fit of release 0.1.0 keeps the summary that it had.
            top = np.argsort(-np.abs(loadings), kind="stable")[:, :_TOP_COLUMNS]
            return {"top_columns": [", ".join(map(str, labels[best])) for best in top]}
        return {"top_columns": [", ".join(own) for own in self._telling(active, _TOP_COLUMNS)]}

    def _telling(self, active: np.ndarray, count: int) -> list[list[str]]:
        """Return, for each of these components, up to `count` columns that set it apart."""
        loadings = self._means["loadings"][active]
        found = telling_columns(loadings, self.model.symmetry == "rotation", count)
        return [described(self.data.columns, *pair) for pair in zip(loadings, found, strict=True)]

    @property
    def _component_index(self) -> pd.Index:
        """The name of each component, which is its number unless some are known or seeded."""
        names = self.model.traits.labels.get("component", np.arange(self.model.rank))
        return pd.Index(names, name="component", tupleize_cols=False)

    def _written(self, inactive: bool = False) -> np.ndarray:
        """Return the numbers of the components that the command writes into its tables.

        They are the active ones and those that the user named, or all if `inactive` asks for that
        or none is active.
        """
        if inactive or not self.active_rank:
            return np.arange(self.model.rank)
        named = getattr(getattr(self.model, "anchors", None), "names", ())
        return np.union1d(self._active, np.arange(len(named)))

    def _derived(self, other: Self, how: str) -> Self:
        """Give a fit that `fit.HOW` made from this one a history that says so, and return it."""
        if self._history:
            other._history = {**self._history, "code": f"{self._history['code']}\nfit = fit.{how}"}
        return other

    def _of_new_rows(self, given: object, covariates: object, listing: bool = False) -> "Fit":
        """Return a fit that serves only to predict the cells of these rows."""
        if given is None:
            raise ValueError("covariates are those of new rows, so pass their cells as given.")
        X = with_own_covariates(self, at_all_columns(self, given, listing), covariates)
        model, posterior = self.model.for_new_rows(X), self._folded_in(X)
        return Fit(model, self.method, X, self.settings, posterior, {}, None, None)

    def _groups(self, log_likelihood: bool, key: PRNGKeyArray | None) -> dict[str, xr.Dataset]:
        """Return ArviZ's groups by name. Given a `key`, they include the posterior predictive."""
        posterior, X = self._posterior, self.data
        groups = _export.draw_groups(posterior, X, _export.probed(posterior, X))
        groups["posterior"] = _export.named(groups["posterior"], self.model)
        return groups | self._cell_groups(posterior, log_likelihood, key)

    def _cell_groups(
        self, draws: Posterior, log_likelihood: bool, key: PRNGKeyArray | None
    ) -> dict[str, xr.Dataset]:
        """Return the groups that have a value for each cell, computed from these `draws`."""
        return _export.cell_groups(draws, self.model, self.data, log_likelihood, key)

    def _selected(self, rows: Selection, columns: Selection) -> tuple[Grid, Matrix]:
        """Return the positions of the cells that a user names, and a matrix of their labels."""
        down = select(self.data, rows, "row")
        across = select(self.data, columns, "column")
        cells = f"{len(down):,} × {len(across):,} cells"
        require_memory(
            24.0 * len(down) * len(across), cells, "Ask for some rows or columns at a time."
        )
        part = Matrix(None, self.data.rows[down], self.data.columns[across])
        return Grid(down, across), part  # type: ignore[arg-type]

    def _tails(self, level: float) -> list[float]:
        """Return the two quantiles that bound a central interval of probability `level`."""
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, not {level!r}.")
        if self.uncertainty == "none":
            raise ValueError(
                f"{self.method!r} gives a point estimate, which has no intervals at any level. For "
                "those, fit by a sampler or a variational method."
            )
        return [(1 - level) / 2, (1 + level) / 2]

    def _tails_if_any(self, level: float | None) -> list[float] | None:
        """Return `_tails`, by default of 0.9, or `None` for a point estimate and no `level`."""
        if level is None and self.uncertainty == "none":
            return None
        return self._tails(0.9 if level is None else level)

    def _with_own_columns(self, X: object) -> Matrix:
        """Return new data as a `Matrix` whose columns are in the order of the fitted ones."""
        return in_column_order(self.data.columns, as_matrix(X))

    def _folded_in(
        self, X: Matrix | Views, dim: str = "row", chains: Chains | None = None
    ) -> Posterior:
        """Return `fold_in` of the new rows `X`, in float64 if they or the draws need it."""
        with self._posterior.precision(self.model.needs_float64(X)):  # type: ignore[arg-type]
            return fold_in(self, X, dim, chains)

    def _predict_at(
        self, rows: Array | np.ndarray | None, columns: Array | np.ndarray | None
    ) -> np.ndarray:
        """Return the posterior means where these positions cross, without labels or checks."""
        at = Grid(rows, columns)  # type: ignore[arg-type]
        if self._from_means:
            return self._posterior.mean_at(self._means, self.model, at)
        return self._posterior.mean(self.model, at)

    def _predict_from(self, scores: np.ndarray) -> np.ndarray:
        """Return the cells' means for rows that have these scores, and are otherwise average."""

        def average(values: np.ndarray, axis: int = 0) -> np.ndarray:
            return np.mean(values, axis, keepdims=True).repeat(len(scores), axis)

        dims = self._posterior.dims
        constants: dict[str, Any] = self._posterior.constants
        sites = {
            name: average(mean, dims[name].index("row")) if "row" in dims[name] else mean
            for name, mean in self._means.items()
        }
        by_row: dict[str, Any] = {
            n: average(v) for n, v in constants.items() if np.shape(v)[:1] == (len(self.data),)
        }
        posterior = replace(self._posterior, constants=constants | by_row)
        return posterior.mean_at(sites | {"scores": scores}, self.model, Grid())

    def _mean(self, name: str) -> xr.DataArray:
        values = np.array(self._means[name], dtype=float)
        return self._labelled(values, self._posterior.dims[name], name)

    def _labelled(self, values: np.ndarray, dims: tuple[str, ...], name: str) -> xr.DataArray:
        return _export.named(_export.labelled(values, dims, self.data, name), self.model)

    @cached_property
    def _shares(self) -> np.ndarray:
        """Each component's share of the signal in each draw: chains × draws × components."""
        return self._posterior.shares(self.model)

    @property
    def _best_chains(self) -> Chains:
        """The numbers of the chains in the best mode, which the means are over."""
        everyone = tuple(range(self._posterior.shape[0]))
        return everyone if self._agreement is None else self._agreement.modes[0]

    @property
    def _best_shares(self) -> np.ndarray:
        return self._shares[list(self._best_chains)]

    def _best_draws(self, site: str, component: int) -> np.ndarray:
        """Return one component of a factor in each draw of the best mode, as draws × entries."""
        axis = 2 + self._posterior.dims[site].index("component")
        by_chain = np.moveaxis(self._posterior.records.sites[site], axis, 0)[component]
        return np.concatenate([by_chain[chain] for chain in self._best_chains])

    @cached_property
    def _active(self) -> np.ndarray:
        """The numbers of the components that are active in the best mode."""
        best = self._posterior.of_chains(self._best_chains)
        return active_components(self.model, best, self._means, self._best_shares)

    @cached_property
    def _watched(self) -> dict[str, _convergence.Watched]:
        factors = {name: self._means[name] for name in self.model.traits.factor_sites}
        return _convergence.watched(self._posterior, factors, self._active)

    @cached_property
    def _judgement(self) -> tuple[bool, str]:
        return _summary.judgement(self)

    @cached_property
    def _simulated(self) -> Bands:
        return simulated_bands(self, self._posterior)

    @property
    def _caveats(self) -> list[str]:
        return _summary.caveats(self)

    @property
    def _warning(self) -> str:
        return _summary.warning(self)

    @property
    def _storage_note(self) -> str | None:
        return _summary.storage_note(self)
