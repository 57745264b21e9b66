"""Any model as a scikit-learn transformer."""

import dataclasses
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import check_random_state
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_array, check_is_fitted, check_non_negative

from nbmf_zoo.call import fit
from nbmf_zoo.core.calls import not_default
from nbmf_zoo.data import (
    Matrix,
    Stream,
    as_matrix,
    holdout,
    is_on_disk,
    labelled_table,
    match,
    stream,
)
from nbmf_zoo.encoded.covariates import BY_ROW
from nbmf_zoo.fitting.extras import with_extras
from nbmf_zoo.fitting.fold_in import fold_in
from nbmf_zoo.fitting.partial_fit import Online
from nbmf_zoo.fitting.request import LENGTHS, Request
from nbmf_zoo.inference import methods
from nbmf_zoo.inference.base.stochastic import STREAMING
from nbmf_zoo.models import COUNTS, REAL, GaussianFactor, Model
from nbmf_zoo.results import Fit, as_known
from nbmf_zoo.results.new_rows import (
    is_among,
    predicted_from,
    with_own_columns,
    with_own_terms,
)
from nbmf_zoo.results.scoring import log_predictive
from nbmf_zoo.store.migrate import ADDED_ATTRIBUTES

__all__ = ["Factorizer"]

_OF_FIT = ("effort", *LENGTHS, "backend", "progress")
# The arguments of `fit` that `partial_fit` acts on, or refuses with a reason of their own.
_OF_PARTIAL_FIT = {"draws", "backend", "known", "new", "seeds"}
_ONLINE_DRAWS = 20


class Factorizer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """A scikit-learn transformer that turns rows into their scores under any of the models.

    The model's fields are parameters too, named `model__rank` and so on, so a grid search can tune
    them. New rows' columns are matched with the fitted ones by label, or by position if either has
    none. The arguments that are not listed here are those of `nbmf_zoo.fit`.

    Args:
        model: A model of one matrix. By default it is `GaussianFactor()`.
        method: One of `methods(model)`.
        random_state: A seed or a `RandomState`.
        options: Further keywords for `nbmf_zoo.fit`. A table of `covariates` may also have a line
            for each row that is to be transformed or scored, which is found by its label.

    Attributes:
        fit_: The `Fit`, with its uncertainty and diagnostics.
        components_: The loadings, components × features.
        n_iter_: The number of an optimiser's iterations, or of a chain's sweeps.

    Examples:
        >>> import nbmf_zoo as nz
        >>> X = nz.count_words(["goal goal team " * 8] * 3 + ["vote vote law " * 8] * 2)
        >>> factorizer = nz.Factorizer(nz.models.GammaPoisson(2), "vb")
        >>> factorizer.fit_transform(X).argmax(axis=1).tolist()
        [0, 0, 0, 1, 1]
        >>> factorizer.components_.shape, factorizer.get_params()["model__rank"]
        ((2, 4), 2)
    """

    def __init__(
        self,
        model: Model | None = None,
        method: str | None = None,
        *,
        effort: str | None = None,
        chains: int | None = None,
        warmup: int | None = None,
        draws: int | None = None,
        thin: int | None = None,
        max_iter: int | None = None,
        tol: float | None = None,
        random_state: int | np.random.RandomState | None = 0,
        backend: str = "auto",
        progress: bool = False,
        options: dict[str, Any] | None = None,
    ) -> None:
        self.model, self.method, self.effort = model, method, effort
        self.random_state, self.options = random_state, options
        self.chains, self.warmup, self.draws, self.thin = chains, warmup, draws, thin
        self.max_iter, self.tol, self.backend, self.progress = max_iter, tol, backend, progress

    def __setstate__(self, stored: dict[str, Any]) -> None:
        super().__setstate__(ADDED_ATTRIBUTES["Factorizer"] | stored)

    def fit(self, X: object, y: object = None) -> Self:
        """Fit the model to `X`, and return this estimator. `y` is ignored."""
        settings = self._settings()
        self.fit_ = fit(
            self._model, self._matrix(X, reset=True), self.method, seed=self._seed(), **settings
        )
        self._online: Online | None = None
        return self._described()

    @available_if(
        lambda self: self.method in (None, STREAMING) and STREAMING in methods(self._model)
    )
    def partial_fit(self, X: object, y: object = None, total_rows: int | None = None) -> Self:
        """Learn from more rows, by one pass of `stochastic_vb`, and return this estimator.

        Afterwards `fit_` holds the scores of these rows only. The first rows give the start, and
        a thousand or so give a good one. Until there have been ten for each component, later calls
        start afresh from all of them. After that the components keep their order from call to call.

        Args:
            X: The rows.
            y: Ignored.
            total_rows: How many distinct rows there are in all. By default it is the number seen so
                far. Pass it if rows come more than once, or the fit will be too sure of itself.
        """
        rows = self._matrix(X, reset=not hasattr(self, "fit_"))
        if (online := getattr(self, "_online", None)) is None:
            online = self._begun(rows)
            if hasattr(self, "fit_"):
                online.take_over(self.fit_.state, total_rows)
        self.fit_, self._online = Fit(online.learn(rows, total_rows)), online  # type: ignore[arg-type]
        return self._described()

    def _begun(self, rows: Matrix | Stream) -> Online:
        """Return the learner for `partial_fit`, or refuse the settings that only `fit` acts on."""
        request = Request.of(self._model, rows, **self._settings())
        for name in (name for name in BY_ROW if getattr(request, name) is not None):
            raise ValueError(f"partial_fit takes no {name}. Call fit, which takes a stream too.")
        request = dataclasses.replace(request, known=as_known(request.known))
        model, _ = with_extras(request, self._model, rows)
        asked = not_default(fit, vars(request) | {"progress": True}).keys() - _OF_PARTIAL_FIT
        if (names := asked | ({"progress"} if request.progress else set())) and not hasattr(
            self, "fit_"
        ):
            raise ValueError(
                f"partial_fit makes one quiet pass of {STREAMING}, and takes no "
                f"{', '.join(sorted(names))}. Leave that out, or call fit."
            )
        draws = _ONLINE_DRAWS if request.draws is None else request.draws
        settings = {"seed": self._seed(), "backend": request.backend, "options": request.options}
        return Online(model, {"draws": draws} | settings)

    def _new_rows(self, X: object) -> Any:
        """Return rows to score. If they have labels, those find their terms in `options`."""
        rows, tables = self._matrix(X, reset=False), {}
        for name, (_, owner) in BY_ROW.items():
            if (table := (self.options or {}).get(name)) is not None:
                table = labelled_table(table, self.fit_.data.rows, "row", owner)
                tables[name] = table if is_among(rows, table.index) else None
        return with_own_terms(self.fit_.state, rows, **tables)

    def _settings(self) -> dict[str, Any]:
        """Return the keywords for `fit`: the parameters that were set, and the `options`."""
        own, options = not_default(Factorizer, self.get_params(deep=False)), self.options or {}
        given = {name: own[name] for name in _OF_FIT if name in own}
        if twice := given.keys() & options.keys():
            raise ValueError(f"{min(twice)} is given both as a parameter and in options. Drop one.")
        return {"progress": False} | given | options

    def _seed(self) -> int:
        seed = self.random_state
        return int(seed if isinstance(seed, Integral) else check_random_state(seed).randint(2**31))

    def _described(self) -> Self:
        """Set scikit-learn's fitted attributes from `fit_`, and return this estimator."""
        self.components_, self._n_features_out = self.fit_.loadings.to_numpy(), self.fit_.model.rank
        run, history = self.fit_.settings, self.fit_.objective
        self.n_iter_ = (
            run["warmup"] + run["draws"] * run["thin"] if history is None else len(history)
        )
        return self

    def transform(self, X: object) -> np.ndarray:
        """Return the scores of the rows of `X`, given the fitted loadings."""
        check_is_fitted(self)
        rows = self._new_rows(X)
        # In float32, a row's last digits would depend on how many others come with it.
        with self.fit_.model.in_float64():
            return self.fit_.transform(rows).to_numpy()

    def inverse_transform(self, X: object) -> np.ndarray:
        """Return the expected cells, as rows × features, of rows whose scores are `X`.

        What else a model has for each row, such as a bias, covariates or a multinomial's total, is
        taken to be the mean over the fitted rows.
        """
        check_is_fitted(self)
        scores, names = (
            as_matrix(X, long=False, transpose=False),
            pd.Index(self.get_feature_names_out()),
        )
        if not scores.columns.isin(names).any():
            names = self.fit_.state.components
        order = np.argsort(match(names, scores, "column", owner="fit's table of scores"))
        return predicted_from(self.fit_.state, np.asarray(scores)[:, order])

    def score(self, X: object, y: object = None) -> float:
        """Return the log predictive density of a quarter of each row of `X`, given the rest of it.

        It is a mean per cell, or per token for a multinomial. Higher is better. `y` is ignored.
        """
        check_is_fitted(self)
        model = self.fit_.model
        groups = model.traits.holdout_groups
        rows = with_own_columns(self.fit_.state, self._new_rows(X))
        given, hidden = holdout(rows, by=model.holdout_unit, groups=groups)
        return log_predictive(fold_in(self.fit_.state, given), hidden)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        found = super().get_params(deep)
        if deep and isinstance(self.model, Model):
            found |= {
                f"model__{f.name}": getattr(self.model, f.name)
                for f in dataclasses.fields(self.model)
            }
        return found

    def set_params(self, **params: Any) -> Self:
        """Set parameters, and return this estimator.

        A model is frozen, so setting a field such as `model__rank` replaces `model` with a copy.
        """
        fields = {name[7:]: params.pop(name) for name in list(params) if name.startswith("model__")}
        super().set_params(**params)
        if fields:
            if unknown := fields.keys() - {f.name for f in dataclasses.fields(self._model)}:
                raise ValueError(f"{type(self._model).__name__} has no field {min(unknown)!r}.")
            if changed := {
                n: value for n, value in fields.items() if value is not getattr(self._model, n)
            }:
                self.model = dataclasses.replace(self._model, **changed)
        return self

    def __sklearn_tags__(self) -> Any:
        tags, support = super().__sklearn_tags__(), getattr(self._model, "support", REAL)
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = not getattr(self._model, "per_token", False)
        tags.input_tags.positive_only = support is not REAL
        # This tag makes scikit-learn's estimator checks use whole numbers as data.
        tags.input_tags.categorical = support is COUNTS
        return tags

    @property
    def _model(self) -> Model:
        return GaussianFactor() if self.model is None else self.model

    def _matrix(self, X: Any, reset: bool) -> Matrix | Stream:
        """Return `X` as a `Matrix` or a `Stream`. Bare arrays get scikit-learn's own checks first.

        With `reset` the features' number and names are recorded.
        """
        # joblib hands large arrays to its workers as memory maps. That must not change the result,
        # so an array on disk is streamed only if the streaming method was asked for.
        if isinstance(X, Stream) or (is_on_disk(X) and self.method == STREAMING):
            X = stream(X)
        elif any(hasattr(X, mark) for mark in ("columns", "obs_names", "dims", "mask")):
            X = as_matrix(X)
        else:
            X = check_array(X, "csr", ensure_all_finite="allow-nan", estimator=self, input_name="X")
            if self._model.support is not REAL:
                check_non_negative(X, type(self._model).__name__)
            X = as_matrix(X)
        if reset:
            self.n_features_in_ = X.shape[1]
            self.__dict__.pop("feature_names_in_", None)
            if X.columns.inferred_type == "string":
                self.feature_names_in_ = X.columns.to_numpy(object)
        elif X.positional[1] and X.shape[1] != self.n_features_in_:
            raise ValueError(
                f"X has {X.shape[1]} features, but {type(self).__name__} is expecting "
                f"{self.n_features_in_} features as input."
            )
        return X
