"""What every model states about itself, so that shared code never tests a model's type."""

import dataclasses
import inspect
from abc import ABC, abstractmethod
from numbers import Integral
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float

from nbmf_zoo.data import DataError, Matrix, as_matrix
from nbmf_zoo.models._cells import Dense, Grid, Place, Sites
from nbmf_zoo.models._support import REAL, Support

Hyperparameter = float | tuple[float, ...] | None

_CATALOGUE: dict[str, type["Model"]] = {}


def catalogue() -> dict[str, type["Model"]]:
    """The model classes that state a `name`, by that name."""
    return dict(_CATALOGUE)


def number(default: Any = None, *, per_component: bool = True, **facts: Any) -> Any:
    """A field for a positive number, which compiled code takes as an argument, not a constant."""
    return dataclasses.field(default=default, metadata={"per_component": per_component}, **facts)


@dataclasses.dataclass(frozen=True)
class Model(ABC):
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
    """

    rank: int

    name: ClassVar[str]
    support: ClassVar[Support] = REAL
    symmetry: ClassVar[str] = "permutation"
    holdout_unit: ClassVar[str] = "cells"
    default_method: ClassVar[str] = "nuts"

    @abstractmethod
    def prior(self, shape: tuple[int, ...]) -> Sites:
        """Declare the latent sites of a matrix of this shape, and return their values by name."""

    @abstractmethod
    def observation(self, sites: Sites, at: Place) -> dist.Distribution:
        """The distribution of the cells `at` some place, given the latent sites."""

    def __call__(self, X: Any = None, *, shape: tuple[int, int] | None = None) -> Array:
        if (X is None) == (shape is None):
            raise TypeError("Pass either the data, model(X), or model(shape=(rows, columns)).")
        data = None if X is None else self.encode(X)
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
                f"{type(self).__name__} takes only {self.support.rule}, and NaN for a missing "
                f"cell. {self.support.remedy}{other}.",
            )

    def encode(self, X: Any) -> Any:
        """`X`, checked, in the form that the declaration and the kernels compute on."""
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

    def component_classes(self) -> np.ndarray:
        """A label per component, shared by those that the priors cannot tell apart."""
        fields = [f.name for f in dataclasses.fields(self) if f.metadata.get("per_component")]
        given = [value for name in fields if isinstance(value := getattr(self, name), tuple)]
        return np.unique([np.zeros(self.rank), *given], axis=1, return_inverse=True)[1].ravel()

    def _hyperparameters(self) -> Sites:
        """Each hyperparameter: its given value, or a latent site with one value per component."""
        given = self._given()
        return {
            name: given[name]
            if name in given
            else latent(name, hyperprior, {"component": self.rank})
            for name, hyperprior in self.hyperpriors().items()
        }

    def _hyperprior_means(self) -> Sites:
        return {name: jnp.full(self.rank, p.mean) for name, p in self.hyperpriors().items()}

    def _given(self) -> Sites:
        return {
            name: jnp.broadcast_to(jnp.asarray(getattr(self, name), dtype=float), self.rank)
            for name in self.hyperpriors()
            if getattr(self, name) is not None
        }

    def __post_init__(self) -> None:
        if isinstance(self.rank, bool) or not isinstance(self.rank, Integral) or self.rank < 1:
            raise ValueError(f"rank must be a whole number from 1, not {self.rank!r}.")
        object.__setattr__(self, "rank", int(self.rank))
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if "per_component" in field.metadata and value is not None:
                size = self.rank if field.metadata["per_component"] else None
                object.__setattr__(self, field.name, _positive(field.name, value, size))

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)
        if "name" in vars(cls):
            _CATALOGUE[cls.name] = cls

    def _flatten(self) -> tuple[list[Any], Any]:
        numbers, others = {}, {}
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if "per_component" in field.metadata:
                numbers[field.name] = np.array(value) if isinstance(value, tuple) else value
            else:
                others[field.name] = value
        return list(numbers.values()), (tuple(numbers), tuple(others.items()))

    @classmethod
    def _unflatten(cls, static: Any, numbers: Any) -> Self:
        model = object.__new__(cls)
        vars(model).update(zip(static[0], numbers, strict=True), **dict(static[1]))
        return model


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
    )


def require_observed(X: Matrix) -> None:
    if X.n_observed == 0:
        raise DataError("Every cell is missing. Pass a matrix with at least one observed cell.")


def _positive(name: str, value: Any, size: int | None) -> float | tuple[float, ...]:
    wanted = "a positive number" + (f", or {size} of them" if size else "")
    array = np.asarray(value)
    if (
        array.dtype.kind not in "iuf"
        or array.shape not in ((), (size,))
        or not (np.isfinite(array) & (array > 0)).all()
    ):
        raise ValueError(f"{name} must be {wanted}, not {value!r}.")
    return tuple(map(float, array)) if array.ndim else float(array)
