"""`Fit`, the result that every method returns. Its members call functions of its `FitState`."""

import math
import os
from collections.abc import Hashable, Iterable
from dataclasses import fields
from functools import cached_property
from numbers import Integral
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from nbmf_zoo.calibration import intervals, origins
from nbmf_zoo.calibration.stability import stability
from nbmf_zoo.core.fields import require_choice, require_number
from nbmf_zoo.data import Matrix, as_matrix, require_memory, select, streamed_if_possible
from nbmf_zoo.draws.assemble import of_mode
from nbmf_zoo.draws.labels import labelled, named
from nbmf_zoo.draws.notes import notes
from nbmf_zoo.draws.orthomax import turned
from nbmf_zoo.draws.proportions import as_proportions
from nbmf_zoo.draws.state import FitState, central
from nbmf_zoo.encoded.places import Grid
from nbmf_zoo.fitting.fold_in import fold_in, in_blocks
from nbmf_zoo.models import Model
from nbmf_zoo.results import scoring, summary, tables
from nbmf_zoo.results._anndata import write_into
from nbmf_zoo.results._arviz import as_arviz
from nbmf_zoo.results._comparing import differences
from nbmf_zoo.results._display import as_html
from nbmf_zoo.results._forecast import forecast
from nbmf_zoo.results._recommending import best_columns, zeros_are_unseen
from nbmf_zoo.results.new_rows import of_given_rows, with_own_columns, with_own_terms
from nbmf_zoo.store.migrate import FORMAT, upgraded
from nbmf_zoo.store.writing import save

if TYPE_CHECKING:
    from anndata import AnnData

# Some rows or columns: one label or position, several, a Boolean mask, a slice, or `None` for all.
Selection = Hashable | Iterable[Hashable] | slice | None


class Fit:
    """A fitted model, made by `nbmf_zoo.fit`. Components are aligned and numbered largest first.

    Where a sampler's chains end in different modes, the members that describe components, such as
    `scores`, `loadings`, `summary` and `transform`, describe the best mode alone. Predictions and
    `idata` cover all the chains.

    Examples:
        >>> import nbmf_zoo as nz
        >>> X = nz.count_words(["goal goal team " * 8] * 3 + ["vote vote law " * 8] * 2)
        >>> fit = nz.fit(nz.models.GammaPoisson(2), X, "vb", progress=False)
        >>> fit.scores.shape, fit.active_rank, fit.converged
        ((5, 2), 2, True)
        >>> fit.loadings.idxmax("column").values.tolist()
        ['goal', 'vote']
    """

    def __init__(self, state: FitState) -> None:
        self.state = state

    def __getstate__(self) -> dict[str, Any]:
        """Return the state's fields for a pickle, with the format and without any cache."""
        return {"format": FORMAT} | {f.name: getattr(self.state, f.name) for f in fields(FitState)}

    def __setstate__(self, stored: dict[str, Any]) -> None:
        self.state = upgraded(stored)

    @property
    def model(self) -> Model:
        """The model, with the constants that were taken from the data."""
        return self.state.model

    @property
    def method(self) -> str:
        """The method's name."""
        return self.state.method

    @property
    def data(self) -> Any:
        """The `Matrix` that was fitted, or a `Stream` if it was not all in memory."""
        return self.state.data

    @property
    def settings(self) -> dict[str, Any]:
        """The settings that `fit` was given, with the defaults filled in.

        For a sampler that ran in rounds, `warmup` and `thin` are those that it came to.
        """
        return self.state.settings

    @property
    def objective(self) -> np.ndarray | None:
        """An optimiser's objective after each iteration. It is `None` for a sampler."""
        return self.state.objective

    @property
    def means(self) -> dict[str, xr.DataArray]:
        """The posterior mean of every latent site, the learned hyperparameters among them."""
        return {name: self.state.mean(name) for name in self.state.means}

    @property
    def scores(self) -> xr.DataArray:
        """The posterior mean of the scores, rows × components."""
        return self.state.mean("scores")

    @property
    def loadings(self) -> xr.DataArray:
        """The posterior mean of the loadings, components × columns."""
        return self.state.mean("loadings")

    @property
    def proportions(self) -> xr.DataArray:
        """Each component's share of each row, rows × components, for scores that are not negative.

        Unlike the scores of a Poisson model, these do not grow with a row's total.
        """
        shares = np.array(as_proportions(self.state, self.state.means), float)
        return self.state.labelled(shares, ("row", "component"), "proportions")

    @property
    def effects(self) -> xr.DataArray:
        """The posterior mean of what each term of the covariates adds to each column's predictor.

        For counts, that is the logarithm of the column's mean.
        It is terms × columns, per unit of a number, or against the first level of a category. The
        site `effects` of `idata` has the draws, which for a standardised model are in deviations.
        """
        if "effects" not in self.state.means:
            raise AttributeError("This fit has no effects, since it was given no covariates.")
        return self.state.effects()

    @property
    def prevalence(self) -> xr.DataArray:
        """What each term adds to the logarithm of each component's expected score.

        It is terms × components, per unit of a number, or against the first level of a category.
        Where the scores are proportions, it is measured against the row as a whole, whereas the
        site `prevalence` of `idata` also holds what a term does to all components alike.
        """
        if "prevalence" not in self.state.means:
            raise AttributeError("This fit has no prevalence, since it was given none.")
        return tables.mean_of(self.state, "prevalence")

    @property
    def shares(self) -> xr.DataArray:
        """Each component's share of the fitted signal, averaged over the draws.

        A component's size is the sum of the absolute values of its term in `scores @ loadings`. For
        Gaussian factors it is the sum of squares, as in principal components.
        """
        return self.state.labelled(self.state.shares, ("component",), "share")

    @property
    def stability(self) -> xr.DataArray:
        """For each component, how often it is found again: in other rows, and from other starts.

        It is the lesser of two shares. One is of six splits of the rows, in both halves of which a
        brief fit must have the component. The other is of the fit's own searches, which are its
        chains or an optimiser's runs. With neither, the values are NaN. The halves are those of
        `interval`, and are fitted on first use. docs/judging.md has the details.
        """
        return self.state.labelled(stability(self.state), ("component",), "stability")

    @property
    def modes(self) -> list[Self]:
        """A fit for each group of chains that have the same components, best first.

        The best mode has the highest mean log likelihood, and is the one that `scores` and
        `loadings` describe. Each fit holds a copy of its chains' draws, and numbers its own
        components largest first. If all chains agree, or the method is an optimiser, the list
        holds just this fit.
        """
        if (count := len(self.state.agreement.modes)) == 1:
            return [self]
        return [type(self)(of_mode(self.state, number)) for number in range(count)]

    @property
    def active_rank(self) -> int:
        """The number of components with at least 1% of the fitted signal."""
        return len(self.state.active)

    @property
    def uncertainty(self) -> str:
        """The kind of uncertainty: `"sampled"`, `"variational"`, or `"none"` (a point estimate)."""
        return self.state.uncertainty

    @property
    def converged(self) -> bool:
        """Whether the chains agree, or the objective has settled. `verdict` gives the reason."""
        return self.state.judgement[0]

    @property
    def verdict(self) -> str:
        """The state of convergence in plain words."""
        return self.state.judgement[1]

    @property
    def notes(self) -> list[str]:
        """The verdict on convergence, followed by any caveats about the draws, as sentences."""
        return notes(self.state)

    def predict(
        self,
        rows: Selection = None,
        columns: Selection = None,
        *,
        given: Any = None,
        covariates: object = None,
        prevalence: object = None,
    ) -> xr.DataArray:
        """Return the posterior mean of every cell, or of those in some rows and columns.

        `rows` and `columns` take labels, a Boolean mask or a slice of positions. Integers are
        labels where the labels are numbers, also as text such as `"15"`, and otherwise positions.

        With `given`, the cells are those of new rows, predicted from the cells that they have. It
        is a table with any of the fit's columns, or for one row a Series or a dictionary. A column
        that is left out is missing, or for a multinomial zero. `covariates` and `prevalence` are
        as in `transform`.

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
        state = self.state
        if given is not None or covariates is not None or prevalence is not None:
            state = of_given_rows(state, given, covariates=covariates, prevalence=prevalence)
        at, part = _selected(state.data, rows, columns)
        return labelled(state.predict_at(*at), ("row", "column"), part, "predicted")

    def interval(
        self,
        level: float = 0.9,
        rows: Selection = None,
        columns: Selection = None,
        *,
        site: str | None = None,
        calibrated: bool | None = None,
    ) -> xr.DataArray:
        """Return central intervals for the cells' means, or for the entries of a `site`.

        The first dimension is `bound`, with the labels `"lower"` and `"upper"`. The intervals of
        cells are the posterior's, and are for the noiseless signal, not for a new observation.
        The hidden steps of a time series also have calibrated intervals, which are for their
        values. A point estimate gives those, and any other fit does with `calibrated=True`.

        Args:
            level: The probability of the interval.
            rows: Some of the rows, as in `predict`.
            columns: Some of the columns, likewise.
            site: `"loadings"`, `"scores"`, `"proportions"`, `"effects"` or `"prevalence"`, of the
                best mode. The result's attribute `basis` says what its intervals rest on.
            calibrated: Whether a site's intervals allow for the model being wrong, as they do by
                default. The first call then makes a dozen brief fits of halves of the rows, whose
                outcome is kept and saved. `False` gives the model's own posterior.

        Raises:
            ValueError: If the fit is a point estimate, or `level` is not between 0 and 1.

        Examples:
            >>> import nbmf_zoo as nz
            >>> X = nz.count_words(["goal goal team " * 8] * 3 + ["vote vote law " * 8] * 2)
            >>> fit = nz.fit(nz.models.GammaPoisson(2), X, "vb", progress=False)
            >>> lower, upper = fit.interval(0.9).sel(row=0, column="goal")
            >>> bool(lower < 16 < upper)
            True
            >>> lower, upper = fit.interval(0.9, site="scores").sel(row=0, component=0)
            >>> bool(lower < 24 < upper)
            True
        """
        if not isinstance(calibrated, bool | None):
            raise ValueError(f"calibrated must be True or False, not {calibrated!r}.")
        if site is not None:
            wanted = {"row": rows, "column": columns}
            return intervals.of_site(self.state, site, level, calibrated is not False, wanted)
        at, part = _selected(self.data, rows, columns)
        is_wanted = self.state.uncertainty == "none" if calibrated is None else calibrated
        if is_wanted and self.model.holdout_unit == "steps":
            bounds = origins.of_hidden(self.state, np.asarray(at.rows), central(level))[
                ..., at.columns
            ]
        elif calibrated:
            raise ValueError("Only the intervals of a site are calibrated. Name one.")
        else:
            levels: Any = self.state.tails(level)
            bounds = self.state.posterior.quantiles(self.model, at, levels)
        found = labelled(bounds, ("bound", "row", "column"), part, "interval")
        return found.assign_coords(bound=["lower", "upper"])

    def recommend(
        self,
        rows: Selection = None,
        n: int = 10,
        *,
        level: float | None = None,
        exclude: str = "auto",
        given: object = None,
        covariates: object = None,
        prevalence: object = None,
    ) -> pd.DataFrame:
        """Return, for each of some rows, the `n` columns with the highest predicted mean.

        The table has `row`, `column`, `mean`, and the bounds `lower` and `upper` of that mean,
        which are NaN for a point estimate and for new rows. The rows are taken in blocks.

        Args:
            rows: The rows, as in `predict`. By default, all.
            n: The number of columns for each row, which gets fewer if it has no more left.
            level: The probability of the central interval, by default 0.9. It is refused where
                there are no intervals.
            exclude: The cells to leave out: `"observed"`, `"nonzero"` or `"none"`. By default they
                are the observed ones. For binary data and counts that are mostly observed, such as
                purchases, they are those that are not zero.
            given: New rows in place of the fit's, as in `predict`. Where zeros may be recommended,
                a column that is left out is zero.
            covariates: Those of the new rows, as in `transform`.
            prevalence: Likewise.

        Examples:
            >>> import nbmf_zoo as nz
            >>> X = nz.count_words(["goal team " * 8] * 3 + ["vote law " * 8] * 2 + ["vote " * 8])
            >>> fit = nz.fit(nz.models.GammaPoisson(2), X, "vb", progress=False)
            >>> fit.recommend(5, n=1)[["row", "column"]].values.tolist()
            [[5, 'law']]
        """
        if exclude == "auto":
            exclude = "nonzero" if zeros_are_unseen(self.state) else "observed"
        if given is not None and level is not None:
            raise ValueError("The rows in given get no intervals, so leave level out.")
        if given is None and covariates is None and prevalence is None:
            state, tails = self.state, self.state.tails(level)
        else:
            terms = {"covariates": covariates, "prevalence": prevalence}
            state, tails = of_given_rows(self.state, given, exclude == "nonzero", **terms), None
        return best_columns(state, select(state.data, rows, "row"), n, exclude, tails)

    def compare(
        self,
        groups: object,
        *,
        reference: Hashable = None,
        level: float = 0.9,
        proportions: bool = False,
    ) -> pd.DataFrame:
        """Return how each active component's mean score differs between groups of rows.

        The table has a line for each component and comparison: `group`, `versus`, `difference`,
        its bounds `lower` and `upper`, and `chance_positive`. The interval allows both for the
        calibrated uncertainty about the scores, and for the rows being a sample of their groups.

        Args:
            groups: Each row's group: a list or an array in the rows' order, or a Series or a
                dictionary by label. A row whose group is missing is left out. A group needs at
                least two rows.
            reference: The group with which the others are compared. By default that is the first
                of two, and with more each is compared with all the rest.
            level: The probability of the central interval.
            proportions: Whether to compare the `proportions` in place of the scores, as counts
                need if their totals differ for no reason of interest.

        Examples:
            >>> import nbmf_zoo as nz
            >>> X = nz.count_words(["goal goal team " * 8] * 3 + ["vote vote law " * 8] * 2)
            >>> fit = nz.fit(nz.models.GammaPoisson(2), X, "vb", progress=False)
            >>> table = fit.compare(["games"] * 3 + ["news"] * 2)
            >>> table["group"].tolist(), table["chance_positive"].round().tolist()
            (['news', 'news'], [0.0, 1.0])
        """
        return differences(self.state, groups, reference, level, proportions)

    def rotated(self, criterion: str = "varimax") -> Self:
        """Return a fit of Gaussian factors with the same predictions, turned to be easier to name.

        The `criterion` `"varimax"` gives each active component a few large loadings and many near
        zero, and `"quartimax"` does that for each column. Every draw is turned alike.

        Examples:
            >>> import nbmf_zoo as nz
            >>> import numpy as np
            >>> rng = np.random.default_rng(0)
            >>> X = rng.normal(np.repeat(rng.normal(size=(50, 2)) * [1.2, 1], 3, axis=1), 0.1)
            >>> fit = nz.fit(nz.models.GaussianFactor(2), X, progress=False).rotated("varimax")
            >>> (abs(fit.loadings) > 0.3).sum("column").values.tolist()
            [3, 3]
        """
        return type(self)(turned(self.state, criterion))

    def forecast(
        self, steps: int = 1, level: float | None = None, *, calibrated: bool = True
    ) -> xr.DataArray:
        """Return the expected values of the next `steps` rows, for a model of time steps.

        The new rows' labels continue those of the data. The coordinates `lower` and `upper` are
        the central interval of this `level`, by default 0.9, for each future value, its noise
        included.

        Each column's level and interval are calibrated on the errors from past origins. With
        `calibrated=False`, fewer than six observed steps, or a fit that lacks its data, the
        forecast is the model's own. A point estimate then has no interval, and refuses a `level`.
        The attribute `basis` says which it is: `"origins"` or `"posterior"`.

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
        with self.state.posterior.precision(True):
            return forecast(self.state, int(steps), level, calibrated)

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
        return scoring.log_predictive(self.state, test)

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
        state = self.state
        if given is not None:
            state = fold_in(state, with_own_terms(state, with_own_columns(state, given)))
        return math.exp(-scoring.per_token(state, as_matrix(test)))

    def transform(
        self, X: object, *, covariates: object = None, prevalence: object = None
    ) -> xr.DataArray:
        """Return the scores of new rows, holding the loadings and hyperparameters at their means.

        A sampled fit does this for each chain of the best mode, and averages the results. Many rows
        are taken in blocks, so `X` may be a `stream`. Its columns are matched with the fit's by
        label. A fit with `covariates` or `prevalence` needs those of the new rows, unless it knows
        their labels. If its data had an exposure or `sd`, then so must `X`.

        Examples:
            >>> import nbmf_zoo as nz
            >>> X = nz.count_words(["goal goal team " * 8] * 3 + ["vote vote law " * 8] * 2)
            >>> fit = nz.fit(nz.models.GammaPoisson(2), X, "vb", progress=False)
            >>> new = nz.count_words(["vote law vote", "team goal"], vocabulary=X.columns)
            >>> fit.transform(new).values.argmax(axis=1).tolist()
            [1, 0]
        """
        data = with_own_terms(
            self.state, streamed_if_possible(X), covariates=covariates, prevalence=prevalence
        )
        scores = [
            fold_in(self.state, with_own_columns(self.state, block), best=True)
            .posterior.flat["scores"]
            .mean(axis=0, dtype=float)
            for block in in_blocks(self.model, data)
        ]
        found = labelled(np.concatenate(scores), ("row", "component"), data, "scores")
        return named(found, self.model)

    def summary(self, of: str = "components", *, level: float | None = None) -> pd.DataFrame:
        """Return a table with a row for each active component, or for each estimate of a site.

        That of `"effects"` has the `mean` by term and column, and the calibrated bounds `lower` and
        `upper` at `level`, by default 0.9. A point estimate has no bounds, and refuses a `level`.

        That of `"prevalence"` has the same by term and active component. It adds the `change` that
        the term makes to the component's proportion, with `change_lower` and `change_upper`.

        That of components gives each one's share, its learned hyperparameters, and as `top_columns`
        those that set it apart from the others. It adds `stability`, and for a fit with uncertainty
        a calibrated 90% interval for the share, so its first call fits the halves of `interval`. A
        sampled fit adds `r_hat` and `ess`, which compare all the chains, whatever their modes.

        Examples:
            >>> import nbmf_zoo as nz
            >>> X = nz.count_words(["goal goal team " * 8] * 3 + ["vote vote law " * 8] * 2)
            >>> fit = nz.fit(nz.models.GammaPoisson(2), X, "vb", progress=False)
            >>> fit.summary()["share"].round(1).tolist()
            [0.6, 0.4]
        """
        require_choice("of", of, ("components", "effects", "prevalence"))
        if of != "components":
            return tables.estimates(self.state, of, level)
        if level is not None:
            raise ValueError("The table of components has 90% intervals, so leave level out.")
        return summary.components(self.state)

    def top_rows(self, n: int = 5) -> pd.DataFrame:
        """Return, for each active component, the `n` rows that show it best.

        They are those with the highest `proportion` of it. Where the scores have signs, or only
        one component is active, they are those whose `score` lies furthest from zero.

        Examples:
            >>> import nbmf_zoo as nz
            >>> X = nz.count_words({"a": "goal team " * 9, "b": "goal vote", "c": "vote law " * 6})
            >>> fit = nz.fit(nz.models.GammaPoisson(2), X, "vb", progress=False)
            >>> fit.top_rows(1)["row"].tolist()
            ['a', 'c']
        """
        require_number("n", n, Integral, 1)
        return tables.top_rows(self.state, n)

    def correlations(self, columns: Selection = None, level: float | None = None) -> xr.DataArray:
        """Return the correlations between columns that Gaussian factors imply, `column` × `other`.

        They are what is left after the covariates and the biases. For real values they include the
        noise, and for binary data and counts they are those of the predictor. The coordinates
        `lower` and `upper` are calibrated bounds at `level`, by default 0.9, unless the fit is a
        point estimate. `columns` names some, as in `predict`.

        Examples:
            >>> import nbmf_zoo as nz
            >>> import numpy as np
            >>> rng = np.random.default_rng(0)
            >>> X = rng.normal(np.outer(rng.normal(size=200), [1, 1, -1, 0]), 0.3)
            >>> fit = nz.fit(nz.models.GaussianFactor(1), X, progress=False)
            >>> fit.correlations()[0, :3].round(1).values.tolist()
            [1.0, 0.9, -0.9]
        """
        return tables.correlations(self.state, columns, level)

    def variance_explained(self) -> pd.DataFrame:
        """Return the share of each view's variance that each component explains.

        This is for Gaussian factors. The table is components × views, and a single matrix is the
        view `"obs"`. The variance is that of the observed cells on the scale of the predictor,
        biases aside.
        """
        return summary.variance_explained(self.state)

    def diagnostics(self) -> pd.DataFrame:
        """Return R-hat and the effective number of draws for each check behind `converged`.

        Raises:
            ValueError: If the method is not a sampler.
        """
        if self.uncertainty != "sampled":
            raise ValueError(f"{self.method!r} runs no chains. See objective and verdict instead.")
        return summary.checks(self.state)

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
        wanted = log_likelihood, posterior_predictive, prior_predictive
        return as_arviz(self.state, *wanted, column_dim)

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
        save(self.state, path)

    def to_anndata(self, adata: "AnnData", key: str = "nbmf") -> None:
        """Put the scores in `adata.obsm["X_KEY"]`, and the loadings in `varm["KEY_loadings"]`.

        They are matched by label, and are NaN for cells and genes that were not fitted.
        Where there are `proportions`, they go in `obsm["X_KEY_proportions"]`. `adata.uns[key]` gets
        the model, the method, the components' names and shares, and the verdict.
        """
        write_into(self.state, adata, key)

    def _repr_html_(self) -> str:
        return as_html(self.state)

    def __repr__(self) -> str:
        return "\n".join([summary.title(self.state), *self.notes])


def _selected(X: Matrix, rows: Selection, columns: Selection) -> tuple[Grid, Matrix]:
    """Return the positions of the cells that a user names, and a matrix of their labels."""
    down, across = select(X, rows, "row"), select(X, columns, "column")
    cells = f"{len(down):,} × {len(across):,} cells"
    require_memory(24.0 * len(down) * len(across), cells, "Ask for some rows or columns at a time.")
    return Grid(down, across), Matrix(None, X.rows[down], X.columns[across])  # type: ignore[arg-type]
