"""A plain NumPyro function as a model."""

import inspect
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro import handlers
from numpyro.primitives import Messenger

from nbmf_zoo.core.sites import Sites, latent_values
from nbmf_zoo.data import Matrix
from nbmf_zoo.distributions import Transposed
from nbmf_zoo.encoded.dense import Dense
from nbmf_zoo.encoded.places import Grid, Place
from nbmf_zoo.functions.float64 import in_float64
from nbmf_zoo.functions.traces import Trace, family, kept, log_term, traced
from nbmf_zoo.models import REAL, Model, Support, Traits


@dataclass(frozen=True, eq=False)
class Program:
    """A function with its data. A function may compute on the data in any way, so that is compiled
    in, and no two of these count as equal.

    Attributes:
        turned: The factors that the function declares transposed.
    """

    function: Callable[..., Any]
    X: Matrix
    keywords: dict[str, Any]
    turned: tuple[str, ...] = ()

    def __call__(self) -> None:
        with _Turning(self.turned):
            self.function(np.array(self.X, jnp.result_type(float)), **self.keywords)


@dataclass(frozen=True)
class FunctionModel(Model):
    """The model of a function that is none of the zoo's. `fit` makes it.

    Attributes:
        dims: The dimensions of each latent site.
        exchangeable: Whether the components can swap places.
        differences: What sets it apart from the nearest of the zoo's models.
        not_conjugate: Why its factors have no normal conditionals, unless they have.
        fingerprint: Its log density at a fixed point, which tells it from an edited function.
    """

    program: Any = field(default=None, repr=False)
    symmetry: str = "permutation"  # type: ignore[misc]
    support: Support = field(default=REAL, repr=False)  # type: ignore[misc]
    dims: tuple[tuple[str, tuple[str, ...]], ...] = field(default=(), repr=False)
    exchangeable: bool = field(default=True, repr=False)
    observed: tuple[str, ...] = field(default=("obs",), repr=False)
    discrete: tuple[str, ...] = field(default=(), repr=False)
    differences: str = field(default="", repr=False)
    not_conjugate: str | None = field(default=None, repr=False)
    fingerprint: float = field(default=0.0, repr=False)

    @property
    def traits(self) -> Traits:
        return replace(
            super().traits,
            title=name_of(self.program.function),
            site_dims=dict(self.dims),
            has_gradients=not self.discrete,
            discrete_sites=self.discrete,
            function=self.program.function,
            differences=self.differences,
        )

    def __repr__(self) -> str:
        return f"{self.traits.title}(rank={self.rank}, symmetry={self.symmetry!r})"

    def prior(self, shape: tuple[int, ...]) -> Sites:
        # The observed sites are hidden by name, since NumPyro adds its Jacobians as observed sites
        # too, and those must reach the handlers outside.
        with handlers.block(hide=list(self.observed)), handlers.trace() as trace:
            self.program()
        return latent_values(trace)

    def observation(self, sites: Sites, at: Place) -> dist.Distribution:
        return _Cells(family(traced(self.program, sites)["obs"]["fn"]), at, self.program.X.shape)

    def log_likelihood(self, sites: Sites, data: Dense) -> Float[Array, ""]:
        return sum_observed(traced(self.program, sites), data)

    def for_data(self, X: Matrix) -> Self:
        return self if X is self.program.X else replace(self, program=replace(self.program, X=X))

    for_new_rows = for_data

    def in_float64(self) -> AbstractContextManager:
        return in_float64(self.program)

    def component_classes(self) -> np.ndarray:
        return np.arange(self.rank) * (not self.exchangeable)

    def component_sizes(self, draws: dict[str, np.ndarray], constants: Sites) -> np.ndarray:
        power = 2 if self.symmetry == "rotation" else 1
        return super().component_sizes(
            {n: draws[n] ** power for n in self.traits.factor_sites}, constants
        )


def of_cells(site: dict[str, Any], data: Dense) -> Array:
    """The log probability of each cell, or of each row for a multinomial; 0 where it is missing."""
    cells, scale = family(site["fn"]), 1 if site["scale"] is None else site["scale"]
    seen = data.observed.all(axis=1) if cells.event_dim else data.observed
    # A missing cell gets a value within the support, since a masked NaN still poisons gradients.
    values = jnp.where(data.observed, data.values, cells.support.feasible_like(data.values))
    return jnp.where(seen & kept(site), scale * cells.log_prob(values), 0)


def sum_observed(trace: Trace, data: Dense) -> Array:
    others = [
        log_term(site) for name, site in trace.items() if site["is_observed"] and name != "obs"
    ]
    return of_cells(trace["obs"], data).sum() + sum(others)


def name_of(function: Callable[..., object]) -> str:
    return getattr(getattr(function, "func", function), "__name__", type(function).__name__)


def takes_rank(function: Callable[..., Any]) -> bool:
    return "rank" in inspect.signature(function).parameters


class _Turning(Messenger):
    """Shows some sites transposed to the handlers outside, and not to the function."""

    def __init__(self, names: tuple[str, ...]) -> None:
        self.names = names
        super().__init__()

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "sample" and msg["name"] in self.names:
            msg["fn"], msg["cond_indep_stack"] = Transposed(msg["fn"]), []

    def postprocess_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "sample" and msg["name"] in self.names:
            msg["value"] = msg["value"].T


class _Cells(dist.Distribution):
    """Some cells of a distribution of the whole matrix."""

    def __init__(self, whole: dist.Distribution, at: Place, shape: tuple[int, int]) -> None:
        self.whole, self.size = whole, shape
        self.rows, self.columns = jnp.broadcast_arrays(
            at.by_row(jnp.arange(shape[0])), at.by_column(jnp.arange(shape[1]))
        )
        self.everything = isinstance(at, Grid) and at.rows is None and at.columns is None
        super().__init__(batch_shape=self.rows.shape)

    @property
    def support(self) -> dist.constraints.Constraint:
        return self.whole.support

    @property
    def mean(self) -> Array:
        return self._taken(self.whole.mean)

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        return self._taken(self.whole.expand(self.size[: 2 - self.whole.event_dim]).sample(key))

    def log_prob(self, value: Array) -> Array:
        if self.whole.event_dim:
            raise ValueError(
                "The cells of this model's rows are not independent, so they have no scores of "
                "their own."
            )
        filled = self.whole.support.feasible_like(jnp.zeros(self.size)).astype(float)
        return self._taken(self.whole.log_prob(filled.at[self.rows, self.columns].set(value)))

    def _taken(self, values: Array) -> Array:
        values = jnp.broadcast_to(values, self.size)
        return values if self.everything else values[self.rows, self.columns]
