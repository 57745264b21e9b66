"""`Model`: the interface between a declaration and the code that fits it."""

import dataclasses
import inspect
from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import AbstractContextManager
from numbers import Integral
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Float, PyTree

from nbmf_zoo.core.fields import LeftOut, Numbers
from nbmf_zoo.core.handler_stack import separate_stacks
from nbmf_zoo.core.sites import Sites
from nbmf_zoo.data import DataError, Matrix
from nbmf_zoo.encoded.components import Components
from nbmf_zoo.encoded.covariates import BY_ROW, Terms
from nbmf_zoo.encoded.dense import Dense, Measured
from nbmf_zoo.encoded.encoding import Encoding
from nbmf_zoo.encoded.packed import Packed
from nbmf_zoo.encoded.places import Grid, Place, Points, probes
from nbmf_zoo.models._hyperparameters import Hyperparameters
from nbmf_zoo.models._latent import latent  # noqa: F401  (older pickles look for it here)
from nbmf_zoo.models._support import COUNTS, REAL, Support
from nbmf_zoo.models._traits import Traits

# Models may run under NumPyro's handlers in several threads at once.
separate_stacks()

# For some sites, the origin and the step of their values once these are mapped onto the real line.
Frames = dict[str, tuple[Array | float, Array | float]]

_CATALOGUE: dict[str, type["Model"]] = {}


def catalogue() -> dict[str, type["Model"]]:
    """Return every model class that states a `name`, by that name.

    These are the names that `nbmf-zoo fit --model` takes. Your own class joins when it is defined.

    Examples:
        >>> import nbmf_zoo as nz
        >>> nz.models.catalogue()["beta-dir"] is nz.models.BetaDir
        True
    """
    return dict(_CATALOGUE)


@dataclasses.dataclass(frozen=True)
class Model(Numbers, ABC):
    """The base of every matrix factorization. An instance is also a NumPyro model.

    `model(X)` conditions on data, and `model(shape=(rows, columns))` draws from the prior. A
    subclass is a frozen dataclass that defines `prior` and `observation`. Everything else has a
    default, and shared code learns about a model only through these members.

    Attributes:
        rank: The number of components, or a bound on it where the prior prunes them. If it is
            left out of one of the zoo's models, `fit` lowers it to what the data supports.
        name: The model's name on the command line.
        support: The values that the cells may take.
        symmetry: What leaves the posterior unchanged, `"permutation"` or `"rotation"`. Components
            are aligned over it.
        holdout_unit: The `by` of `holdout` that suits the model.
        default_method: The method that `fit` takes when it is given none.
        quick_method: A cheaper method to take in its place when speed matters most, or `None`.
        continuous: Whether every latent site has a density, as gradient methods need.
        per_token: Whether the row totals are given, so that tokens are scored and not cells.
        independent_rows: Whether the rows are independent given the sites that they share. A
            subclass that redefines `prior` does not inherit `True`, and must state it again.
        cell_facts: Which of `"exposure"`, `"sd"` and `"censored"` the data may have. `observation`
            finds them among the sites, so a subclass that redefines it must state them again.

    Examples:
        >>> import nbmf_zoo as nz
        >>> import numpyro
        >>> import numpyro.distributions as dist
        >>> from dataclasses import dataclass
        >>> from nbmf_zoo.models import latent, number
        >>> @dataclass(frozen=True)
        ... class Normals(nz.models.Model):
        ...     noise: float = number(0.1, per=None)
        ...
        ...     def prior(self, shape):
        ...         of_rows = {"row": shape[0], "component": self.rank}
        ...         of_columns = {"component": self.rank, "column": shape[1]}
        ...         return {
        ...             "scores": latent("scores", dist.Normal(), of_rows),
        ...             "loadings": latent("loadings", dist.Normal(), of_columns),
        ...         }
        ...
        ...     def observation(self, sites, at):
        ...         return dist.Normal(at.product(sites["scores"], sites["loadings"]), self.noise)
        >>> with numpyro.handlers.seed(rng_seed=0):
        ...     X = Normals(rank=2)(shape=(5, 3))
        >>> X.shape
        (5, 3)
        >>> sorted(nz.methods(Normals(rank=2)))
        ['map', 'nuts', 'svi']
    """

    rank: int

    name: ClassVar[str]
    support: ClassVar[Support] = REAL
    symmetry: ClassVar[str] = "permutation"
    holdout_unit: ClassVar[str] = "cells"
    default_method: ClassVar[str] = "nuts"
    quick_method: ClassVar[str | None] = None
    continuous: ClassVar[bool] = True
    per_token: ClassVar[bool] = False
    independent_rows: ClassVar[bool] = False
    cell_facts: ClassVar[tuple[str, ...]] = ()

    # The declaration.

    @abstractmethod
    def prior(self, shape: tuple[int, ...]) -> Sites:
        """Declare the latent sites of a matrix of this shape, and return their values by name."""

    @abstractmethod
    def observation(self, sites: Sites, at: Place) -> dist.Distribution:
        """Return the distribution of the cells `at` some place, given the latent sites."""

    def hyperpriors(self) -> dict[str, dist.Distribution]:
        """Return the prior that each hyperparameter has when it is left out, by name."""
        return {}

    def __call__(
        self, X: object = None, *, shape: tuple[int, int] | None = None, **facts: ArrayLike
    ) -> Array | None:
        """Declare the model in NumPyro, and return the cells: those of `X`, or a prior draw.

        A prior draw takes as keywords the `facts` that data would hold, such as `exposure`.
        """
        return self._declare_grid(X, shape, self._drawn_under(X, facts))

    def _drawn_under(self, X: object, facts: Mapping[str, ArrayLike]) -> Sites:
        """Return the keywords of a prior draw as constants for `observation`."""
        taken = *self.cell_facts, *["covariates"] * (getattr(self, "terms", None) is not None)
        for name in facts.keys() - ({*taken} if X is None else set()):
            advice = " Give it to as_matrix." * (name in self.cell_facts)
            raise TypeError(f"This call of {self.traits.title} takes no {name}.{advice}")
        if X is None and "covariates" in taken and "covariates" not in facts:
            raise TypeError("This model has terms, so pass their values as covariates.")
        found = {name: jnp.asarray(value, float) for name, value in facts.items()}
        return {
            n: v[:, None] if n == "exposure" and v.ndim == 1 else jnp.atleast_2d(v)
            for n, v in found.items()
        }

    def _declare_grid(self, X: object, shape: tuple[int, int] | None, constants: Sites) -> Array:
        """Declare the latent sites and the site `obs`, which has every cell, and return the cells.

        This is the body of `__call__`, for a subclass whose call takes further arguments. It passes
        those as `constants`, and `observation` finds them among the sites.
        """
        if (X is None) == (shape is None):
            raise TypeError("Pass either the data, model(X), or model(shape=(rows, columns)).")
        data = None if X is None else self._dense(X)
        rows, columns = shape or data.shape  # type: ignore[union-attr]
        if isinstance(X, Matrix | Measured) and (
            X.facts if isinstance(X, Measured) else X._facts()
        ):
            constants = constants | self.constants(self.encode(X))
        cells = self.observation(self.prior((rows, columns)) | constants, Grid())
        with numpyro.plate("row", rows, dim=-2), numpyro.plate("column", columns, dim=-1):
            if data is None:
                return numpyro.sample("obs", cells)
            return numpyro.sample("obs", cells.mask(data.observed), obs=data.values)

    # The three objects that describe the model to shared code.

    @property
    def traits(self) -> Traits:
        """The facts about this model that do not depend on the data."""
        groups = vars(self).get("groups")
        is_density = self.support.name in ("real", "positive")
        measure = "a density" if is_density else "a probability of all the cells"
        if self.per_token:
            totalled = f"groups {groups}" if groups else "rows"
            measure = f"a probability given the totals of the {totalled}"
        return Traits(
            type(self).__name__,
            measure,
            holdout_groups=groups,
            has_gradients=self.continuous,
            independent_rows=self.independent_rows and self.holdout_unit != "steps",
        )

    @property
    def encoding(self) -> Encoding:
        """The object that turns labelled data into the arrays that this model computes on."""
        return Encoding()

    @property
    def hyperparameters(self) -> Hyperparameters:
        """The fields that `hyperpriors` names. Those that are `None` are to be learned."""
        priors, fields = self.hyperpriors(), dataclasses.fields(self)
        given = {name: value for name in priors if (value := getattr(self, name, None)) is not None}
        per_component = [field.name for field in fields if field.metadata.get("per") == "component"]
        return Hyperparameters(priors, given, per_component, self.rank)

    # Taking data.

    def check(self, X: Matrix) -> None:
        """Raise a `DataError` unless the model can be fitted to `X`."""
        self.check_values(X)
        for name in sorted(X._cell_facts().keys() - set(self.cell_facts)):
            able = ", ".join(
                kind.__name__ for kind in _CATALOGUE.values() if name in kind.cell_facts
            )
            raise DataError(
                f"{self.traits.title} cannot use the data's {name}. Leave that out, or take a "
                f"model that can: {able}."
            )
        for name, (field, _) in BY_ROW.items():
            terms, own = getattr(self, field, None), getattr(X, name)
            if isinstance(terms, Terms) and np.shape(own)[1:] != (len(terms.names),):
                raise DataError(f"The model has {name}, so pass those of these rows as {name}.")
        if self.support is not COUNTS and X.exposure != 1:
            raise DataError(
                f"These are a share of some counts, which {self.traits.title} would take for the "
                f"whole. Split the data with holdout(X, by={self.holdout_unit!r})."
            )

    def check_values(self, X: Matrix) -> None:
        """Raise a `DataError` that names the first cell of `X` outside the model's `support`.

        Held-out data and queries get only this part of `check`.
        """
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
                f"{self.traits.title} takes only {self.support.rule}, and NaN for a missing "
                f"cell. {self.support.remedy}{other}.",
            )

    def encode(self, X: object) -> PyTree:
        """Check `X`, and return it in the form that the declaration and the kernels compute on."""
        return _encoded(self, X, self.encoding)

    def for_data(self, X: Matrix) -> Self:
        """Return this model with the constants that follow the data's scale fixed from `X`."""
        return self

    def for_new_rows(self, X: Matrix) -> Self:
        """Return this fitted model as it applies to the new rows `X`, its constants unchanged."""
        return self

    def method_for(self, X: Matrix) -> str:
        """Return the method that `fit` takes for `X` when it is given none."""
        return self.default_method

    def optimiser_for(self, X: Matrix) -> str | None:
        """Return a method that does as well on `X` as the default sampler, or else `None`.

        `fit` takes it unless the call has a sampler's settings, or `effort="thorough"`.
        """
        return None

    def needs_float64(self, X: Matrix) -> bool:
        """Return whether float32 would be too coarse for the likelihood of `X`."""
        return False

    def site_frames(self) -> Frames:
        """Return where on the real line to expect each site whose size follows the data's unit.

        The gradient methods start near these origins and measure their moves in these steps. A
        positive site is on the line by its logarithm. A site that is left out has 0 and 1.
        """
        return {}

    def in_float64(self) -> AbstractContextManager:
        """Return a context inside which this model can be evaluated in float64."""
        return jax.enable_x64()

    def constants(self, data: PyTree) -> Sites:
        """Return what `observation` needs from the encoded data. It finds them among the sites."""
        return {}

    # Quantities of one draw.

    def mean(self, sites: Sites, at: Place) -> Array:
        """Return the expected value of the cells `at` some place."""
        return self.observation(sites, at).mean

    def probed_means(self, sites: Sites, shape: tuple[int, ...]) -> Float[Array, " probes"]:
        """Return the means of a sample of cells that is the same for all data of this shape.

        They do not depend on how the components are numbered, so convergence is judged on them.
        """
        return self.mean(sites, probes(shape))

    def log_likelihood(self, sites: Sites, data: PyTree) -> Float[Array, ""]:
        """Return the log probability of all the observed cells of encoded data."""
        cells = self.observation(self.constants(data) | sites, Grid()).log_prob(data.values)
        return jnp.where(data.observed, cells, 0).sum()

    def pointwise_units(self, X: Matrix) -> tuple[Points, PyTree]:
        """Return where the independent observations of `X` lie, and their values.

        By default each observed cell is one. The pair is passed on to `pointwise_log_likelihood`.
        """
        cells = X._observed()
        return Points(cells.rows, cells.columns), cells.values  # type: ignore[arg-type]

    def pointwise_log_likelihood(self, sites: Sites, at: Points, values: PyTree) -> Array:
        """Return the log probability of each of the `pointwise_units`, as `arviz.loo` needs."""
        return self.observation(sites, at).log_prob(values)

    def token_rates(self, sites: Sites, at: Place) -> tuple[Array, Array]:
        """For counts, return the rate of tokens in some cells, and that in their rows or groups."""
        scores, loadings = sites["scores"], sites["loadings"]
        return at.product(scores, loadings), at.by_row((scores * loadings.sum(axis=1)).sum(axis=1))

    # Describing the components.

    def component_classes(self) -> np.ndarray:
        """Return a label for each component, shared by those that the priors cannot tell apart.

        Alignment exchanges only components that have the same label.
        """
        given = self._per_component()
        return np.unique([np.zeros(self.rank), *given], axis=1, return_inverse=True)[1].ravel()

    def component_sizes(self, draws: dict[str, np.ndarray], constants: Sites) -> np.ndarray:
        """Return, for each draw and component, the summed magnitude of its term in the product.

        `Fit.shares` and the order of the components follow from these.
        """
        # A multinomial's terms are scaled by the row totals.
        weights = np.asarray(constants.get("totals", [[1]]), float).sum(axis=1, keepdims=True)
        of_rows = (np.abs(draws["scores"]) * weights).sum(axis=1)
        return of_rows * np.abs(draws["loadings"]).sum(axis=2, dtype=float)

    def variance_explained(self, means: dict[str, np.ndarray], X: Matrix) -> np.ndarray:
        """Return each component's share of the variance of `X`. Only Gaussian factors have one."""
        raise ValueError(f"This is for Gaussian factors. For {self.traits.title}, see shares.")

    @property
    def _components(self) -> Components:
        """Which of the `rank` components are real.

        All are, except in the copy that `select_rank` fits: its rank is rounded up so that nearby
        ranks share a compiled program, and its attribute `_used` holds the rank that was asked for.
        """
        return Components(self.rank, vars(self).get("_used"))

    def _plain(self) -> Self:
        """Return this model with each setting that is left to the data fixed at its plain choice.

        `for_data` might otherwise give columns of very different sizes their own units, which only
        a kernel that `takes_extras` can fit. `fit` calls this first for any other kernel.
        """
        return self

    def _flatten(self) -> tuple[list[object], Any]:
        """Return the model as a JAX tree, in which a padded rank's `_used` is a traced number."""
        numbers, (names, others) = super()._flatten()
        if "_used" not in vars(self):
            return numbers, (names, others)
        return [*numbers, vars(self)["_used"]], ((*names, "_used"), others)

    def _dense(self, X: object) -> Dense:
        """Check `X`, and return all its cells and their mask, whatever the model's `encoding`.

        A NumPyro declaration needs this form, since its site `obs` has an entry for every cell.
        """
        if isinstance(X, Measured):
            return Dense(X.values, X.observed)
        return X.dense if isinstance(X, Packed) else _encoded(self, X, Encoding())

    def __post_init__(self) -> None:
        if isinstance(self.rank, bool) or not isinstance(self.rank, Integral) or self.rank < 1:
            raise ValueError(f"rank must be a whole number from 1, not {self.rank!r}.")
        if not isinstance(self.rank, LeftOut):
            object.__setattr__(self, "rank", int(self.rank))
        self._check_numbers(self.rank)

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "name" in vars(cls):
            _CATALOGUE[cls.name] = cls
        # These two are claims about one `prior` and one `observation`, and lapse with them.
        nearest = next(b for b in cls.__mro__ if {"prior", "independent_rows"} & vars(b).keys())
        if "independent_rows" not in vars(nearest):
            cls.independent_rows = False
        nearest = next(b for b in cls.__mro__ if {"observation", "cell_facts"} & vars(b).keys())
        if "cell_facts" not in vars(nearest):
            cls.cell_facts = ()
        # So do the frames, since the new prior may give the same sites other supports.
        if "prior" in vars(cls) and "site_frames" not in vars(cls):
            cls.site_frames = Model.site_frames  # type: ignore[method-assign]


def _encoded(model: Model, X: Any, encoding: Encoding) -> Any:
    """Check `X` against the model and encode it, unless it is in this encoding's form already."""
    if isinstance(X, encoding.form):
        return X
    # Traced values cannot be checked, and only the dense form can be made from them.
    if isinstance(X, jax.core.Tracer) and issubclass(Dense, encoding.form):
        encoding = encoding if encoding.form is Dense else Encoding()
    else:
        model.check(X := encoding.prepare(X))
    with jax.ensure_compile_time_eval():
        return encoding.encode(X)


def require_model(model: object) -> Model:
    """Return `model` if it is a `Model`, or else raise a `TypeError` that says what to pass."""
    if isinstance(model, Model):
        return model
    if inspect.isclass(model) and issubclass(model, Model):
        raise TypeError(f"Pass an instance, {model.__name__}(), not the class.")
    raise TypeError(
        f"Expected a model, such as nbmf_zoo.models.BetaDir(), not {type(model).__name__}."
        + " For a function, explain(function, X) lists the methods." * callable(model)
    )
