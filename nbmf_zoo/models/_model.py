"""What every model states about itself, so that shared code never tests a model's type."""

import dataclasses
import inspect
from abc import ABC, abstractmethod
from contextlib import AbstractContextManager
from numbers import Integral
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float

from nbmf_zoo.core.fields import Numbers
from nbmf_zoo.core.sites import Sites
from nbmf_zoo.data import DataError, Matrix, as_matrix
from nbmf_zoo.encoded.dense import Dense, padded_rows
from nbmf_zoo.encoded.places import Grid, Place, Points, probes
from nbmf_zoo.encoded.rows import Rows
from nbmf_zoo.models._support import COUNTS, REAL, Support

_CATALOGUE: dict[str, type["Model"]] = {}


def catalogue() -> dict[str, type["Model"]]:
    """The model classes that state a `name`, by that name."""
    return dict(_CATALOGUE)


@dataclasses.dataclass(frozen=True)
class Model(Numbers, ABC):
    """A matrix factorization, and a NumPyro model.

    `model(X)` conditions on data and `model(shape=(rows, columns))` draws from the prior. A
    subclass is a frozen dataclass that defines `prior` and `observation`.

    Attributes:
        rank: The number of components, or a bound on it where the prior prunes them.
        name: The model's name on the command line.
        support: The values that the cells may take.
        symmetry: What leaves the posterior unchanged; components are aligned over it.
        holdout_unit: The `by` of `holdout` that suits the model.
        default_method: The method that `fit` takes when it is given none.
        continuous: Whether every latent site has a density, as gradient methods need.
        per_token: Whether the row totals are given, so that tokens are scored and not cells.
    """

    rank: int

    name: ClassVar[str]
    support: ClassVar[Support] = REAL
    symmetry: ClassVar[str] = "permutation"
    holdout_unit: ClassVar[str] = "cells"
    default_method: ClassVar[str] = "nuts"
    continuous: ClassVar[bool] = True
    per_token: ClassVar[bool] = False

    @abstractmethod
    def prior(self, shape: tuple[int, ...]) -> Sites:
        """Declare the latent sites of a matrix of this shape, and return their values by name."""

    @abstractmethod
    def observation(self, sites: Sites, at: Place) -> dist.Distribution:
        """The distribution of the cells `at` some place, given the latent sites."""

    def __call__(self, X: Any = None, *, shape: tuple[int, int] | None = None) -> Array | None:
        if (X is None) == (shape is None):
            raise TypeError("Pass either the data, model(X), or model(shape=(rows, columns)).")
        data = None if X is None else self._dense(X)
        rows, columns = shape or data.shape  # type: ignore[union-attr]
        cells = self.observation(self.prior((rows, columns)), Grid())
        with numpyro.plate("row", rows, dim=-2), numpyro.plate("column", columns, dim=-1):
            if data is None:
                return numpyro.sample("obs", cells)
            return numpyro.sample("obs", cells.mask(data.observed), obs=data.values)

    def hyperpriors(self) -> dict[str, dist.Distribution]:
        """The prior that each hyperparameter has when it is left out."""
        return {}

    def for_data(self, X: Matrix) -> Self:
        """This model with the constants that follow the data's scale fixed."""
        return self

    def check(self, X: Matrix) -> None:
        """Raise a `DataError` unless the model can describe `X`."""
        self._check_values(X)
        if X.exposure != 1 and self.support is not COUNTS:
            raise DataError(
                f"These are a share of some counts, which {self._title} would take for the "
                f"whole. Split the data with holdout(X, by={self.holdout_unit!r})."
            )

    def needs_float64(self, X: Matrix) -> bool:
        """Whether float32 would be too coarse for the likelihood of `X`."""
        return False

    def method_for(self, X: Matrix) -> str:
        """The method that `fit` takes for `X` when it is given none."""
        return self.default_method

    def constants(self, data: Any) -> Sites:
        """What `observation` needs from the encoded data. It finds them among the sites."""
        return {}

    @property
    def _title(self) -> str:
        return type(self).__name__

    @property
    def _site_dims(self) -> dict[str, tuple[str, ...]]:
        """Dimensions' names that the declaration does not give."""
        return {}

    def _for_rows(self, X: Any) -> Self:
        """This model for new rows."""
        return self

    @property
    def _factor_sites(self) -> tuple[str, ...]:
        return "scores", "loadings"

    @property
    def _holdout_groups(self) -> Any:
        """The `groups` of `holdout` that suit the model."""
        return vars(self).get("groups")

    @property
    def _measure(self) -> str:
        """What its likelihood is of. Only marginal likelihoods of one kind can be compared."""
        if self.per_token:
            groups = self._holdout_groups
            return (
                f"a probability given the totals of the {f'groups {groups}' if groups else 'rows'}"
            )
        return "a density" if self.support.name == "real" else "a probability of all the cells"

    @property
    def _has_gradients(self) -> bool:
        return self.continuous

    @property
    def _function(self) -> Any:
        """The user's function that it stands for, for which kernels may be registered too."""
        return None

    @property
    def _why_few_methods(self) -> str:
        return ""

    def _refusal(self, method: str) -> str | None:
        """Why a method of its class does not apply to this instance."""
        return None

    def _footprint(self, X: Any) -> tuple[float, float]:
        """How many cells a fit holds, and how many rows and columns. It must be cheap."""
        return float(X.shape[0]) * X.shape[1], sum(X.shape)

    def _prepare(self, X: Any) -> Any:
        """What a user passed as data, labelled."""
        return as_matrix(X)

    def _probed(self, sites: Sites, shape: tuple[int, ...]) -> Array:
        """The means of a fixed sample of cells."""
        return self.mean(sites, probes(shape))

    def _term_sizes(self, draws: dict[str, np.ndarray], constants: Sites) -> np.ndarray:
        """For each draw and component, the summed magnitude of its term in the product."""
        # A multinomial's terms are scaled by the row totals.
        weights = np.asarray(constants.get("totals", [[1]]), float).sum(axis=1, keepdims=True)
        of_rows = (np.abs(draws["scores"]) * weights).sum(axis=1)
        return of_rows * np.abs(draws["loadings"]).sum(axis=2, dtype=float)

    def _variance_explained(self, means: dict[str, np.ndarray], X: Any) -> np.ndarray:
        raise ValueError(f"This is for Gaussian factors. For {self._title}, see shares.")

    def _check_values(self, X: Matrix) -> None:
        values = X._stored_values
        if (self.support.excludes(values) & ~np.isnan(values)).any():
            known = values[~np.isnan(values)]
            suited = [
                kind.__name__
                for kind in _CATALOGUE.values()
                if not kind.support.excludes(known).any()
            ]
            other = f", or use a model that suits it: {', '.join(suited[:3])}" if suited else ""
            X._refuse(
                self.support.excludes,
                f"{self._title} takes only {self.support.rule}, and NaN for a missing "
                f"cell. {self.support.remedy}{other}.",
            )

    def encode(self, X: Any) -> Any:
        """`X`, checked, in the form that the declaration and the kernels compute on."""
        return self._dense(X)

    def _encode_part(self, X: Any, whole: Any, rows: Rows) -> Any:
        """Some rows that are checked, padded, and in the form that every part of `whole` has."""
        return padded_rows(Dense.of(X), rows.height)

    def _rows_of(self, X: Any, taken: slice) -> Any:
        return X[taken]

    @property
    def _exchangeable_rows(self) -> bool:
        """Whether the rows are known to be independent, given what they share."""
        return self.holdout_unit != "steps" and type(self).prior.__module__.startswith("nbmf_zoo.")

    @property
    def _row_dim(self) -> str:
        """The dimension along which the data can be split."""
        return "row"

    def _dense(self, X: Any) -> Dense:
        if isinstance(X, Dense):
            return X
        if not isinstance(X, jax.core.Tracer):
            X = as_matrix(X)
            self.check(X)
        with jax.ensure_compile_time_eval():
            return Dense.of(X)

    def mean(self, sites: Sites, at: Place) -> Array:
        """The expected value of some cells."""
        return self.observation(sites, at).mean

    def log_likelihood(self, sites: Sites, data: Any) -> Float[Array, ""]:
        """The log probability of all the observed cells of encoded data."""
        cells = self.observation(sites, Grid()).log_prob(data.values)
        return jnp.where(data.observed, cells, 0).sum()

    def _in_float64(self) -> AbstractContextManager:
        return jax.enable_x64()

    def component_classes(self) -> np.ndarray:
        """A label per component, shared by those that the priors cannot tell apart."""
        given = self._per_component()
        return np.unique([np.zeros(self.rank), *given], axis=1, return_inverse=True)[1].ravel()

    def token_rates(self, sites: Sites, at: Place) -> tuple[Array, Array]:
        """For counts: the rate of tokens in some cells, and in their rows or groups."""
        scores, loadings = sites["scores"], sites["loadings"]
        return at.product(scores, loadings), at.by_row((scores * loadings.sum(axis=1)).sum(axis=1))

    def _points(self, X: Matrix) -> tuple[Any, Any]:
        """Where the units of the pointwise log likelihood lie, and what `_log_points` needs."""
        cells = X._observed()
        return Points(cells.rows, cells.columns), cells.values  # type: ignore[arg-type]

    def _log_points(self, sites: Sites, at: Points, values: Any) -> Array:
        return self.observation(sites, at).log_prob(values)

    def _hyperparameters(self) -> Sites:
        """Each hyperparameter: its given value, or a latent site."""
        given = self._given()
        return {
            name: given[name] if name in given else latent(name, hyperprior, self._sizes(name))
            for name, hyperprior in self.hyperpriors().items()
        }

    def _hyperprior_means(self) -> Sites:
        return {
            name: jnp.full(tuple(self._sizes(name).values()), hyperprior.mean)
            for name, hyperprior in self.hyperpriors().items()
        }

    def _given(self) -> Sites:
        return {
            name: jnp.asarray(value, dtype=float) + jnp.zeros(tuple(self._sizes(name).values()))
            for name in self.hyperpriors()
            if (value := getattr(self, name, None)) is not None
        }

    def _sizes(self, name: str) -> dict[str, int]:
        """A learned hyperparameter has a value per component, or else a single one."""
        fields = {field.name: field.metadata.get("per") for field in dataclasses.fields(self)}
        return {"component": self.rank} if fields.get(name) == "component" else {}

    def __post_init__(self) -> None:
        if isinstance(self.rank, bool) or not isinstance(self.rank, Integral) or self.rank < 1:
            raise ValueError(f"rank must be a whole number from 1, not {self.rank!r}.")
        object.__setattr__(self, "rank", int(self.rank))
        self._check_numbers(self.rank)

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "name" in vars(cls):
            _CATALOGUE[cls.name] = cls


def latent(name: str, distribution: dist.Distribution, sizes: dict[str, int]) -> Array:
    """A latent site whose dimensions have these names and sizes."""
    batch = tuple(sizes.values())[: len(sizes) - distribution.event_dim]
    whole = distribution.expand(batch).to_event(len(batch))
    return numpyro.sample(name, whole, infer={"event_dims": list(sizes)})


def require_model(model: Any) -> Model:
    """`model` itself, or an error that says what to pass."""
    if isinstance(model, Model):
        return model
    if inspect.isclass(model) and issubclass(model, Model):
        raise TypeError(f"Pass an instance, {model.__name__}(), not the class.")
    raise TypeError(
        f"Expected a model, such as nbmf_zoo.models.BetaDir(), not {type(model).__name__}."
        + " For a function, explain(function, X) lists the methods." * callable(model)
    )
