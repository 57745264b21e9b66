"""`FunctionModel`, which gives a plain NumPyro function the interface of a `Model`."""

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
from nbmf_zoo.data import DataError, Matrix
from nbmf_zoo.distributions import Poisson, Transposed
from nbmf_zoo.encoded.dense import Dense
from nbmf_zoo.encoded.places import Grid, Place
from nbmf_zoo.functions.float64 import in_float64
from nbmf_zoo.functions.traces import Trace, family, kept, log_term, somewhere, traced
from nbmf_zoo.models import REAL, Model, Support, Traits


@dataclass(frozen=True, eq=False)
class Program:
    """A user's function bound to its data, so that calling it with no arguments runs the model.

    A function may compute on the data in any way, so the data is compiled in. No two programs
    therefore count as equal. Each is traced anew, and its code is then looked for in memory.

    Attributes:
        function: The user's function.
        X: The data, which the function gets as a NumPy array with NaN in the missing cells.
        keywords: The function's further arguments: its `rank`, if that was set.
        turned: The factors that the function declares transposed. Handlers outside see them the
            usual way round.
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
    """A user's function as a model. `fit` makes one for a function that is none of the zoo's.

    Attributes:
        rank: The number of components, read from the shape of the loadings.
        program: The function with its data, as a `Program`.
        symmetry: How the draws are aligned, `"permutation"` or `"rotation"`.
        support: The values that the cells may take, read from their distribution.
        dims: The name of each latent site other than the factors, with its dimensions' names.
        exchangeable: Whether the components can swap places. If not, they keep their numbers.
        observed: The names of the observed sites: `obs`, and any others that the function has.
        discrete: The names of the latent sites that are not continuous.
        differences: In words, what sets the function apart from the nearest of the zoo's models.
        not_conjugate: In words, why the factors have no normal conditionals, or `None` if they
            have.
        fingerprint: The log density at a fixed point, which tells this function from an edited one.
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

    def for_new_rows(self, X: Matrix) -> Self:
        """Return the model of the new rows `X`, unless the function suits the fitted rows alone."""
        model = self.for_data(X)
        if X._digest() != self.program.X._digest() and not _suits_other_rows(self.program, X):
            raise DataError(
                f"{self.traits.title} holds values for each of the {len(self.program.X)} fitted "
                "rows, such as an exposure or their number, so it cannot score other rows. Compute "
                "those from its argument X, or fit it to all the rows together."
            )
        return model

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
    """Return the log probability of each cell under the site's distribution, scaled as declared.

    A multinomial gives one for each row. What is missing, or masked by the function, gets 0.
    """
    cells, scale = family(site["fn"]), 1 if site["scale"] is None else site["scale"]
    seen = data.observed.all(axis=1) if cells.event_dim else data.observed
    # A missing cell gets a value within the support, since a masked NaN still poisons gradients.
    values = jnp.where(data.observed, data.values, cells.support.feasible_like(data.values))
    return jnp.where(seen & kept(site), scale * cells.log_prob(values), 0)


def sum_observed(trace: Trace, data: Dense) -> Array:
    """Return the log likelihood of a run: that of the cells, plus that of other observed sites."""
    others = [
        log_term(site) for name, site in trace.items() if site["is_observed"] and name != "obs"
    ]
    return of_cells(trace["obs"], data).sum() + sum(others)


def _suits_other_rows(program: Program, X: Matrix) -> bool:
    """Return whether a function runs on `X`, and knows nothing of a row but its cells.

    Every latent value is set alike. The cells' densities must then move with the fitted rows when
    those are shifted by one, and so must those of independent scores.
    """

    def densities(X: Matrix) -> list[Array]:
        trace = somewhere(replace(program, X=X), None, middle=0.5)
        prior = family(trace["scores"]["fn"])
        found = [of_cells(trace["obs"], Dense.of(X))]
        if not prior.event_dim and "scores" not in program.turned:
            found.append(prior.log_prob(trace["scores"]["value"]))
        return found

    try:
        densities(X)
    except (TypeError, ValueError, IndexError):
        return False
    shifted = densities(program.X[np.roll(np.arange(len(program.X)), 1)])
    pairs = zip(densities(program.X), shifted, strict=True)
    return all(np.allclose(np.roll(own, 1, axis=0), moved, 1e-3, 1e-3) for own, moved in pairs)


def name_of(function: Callable[..., object]) -> str:
    """Return a name for messages: that of a function, of a `partial`'s function, or of a class."""
    return getattr(getattr(function, "func", function), "__name__", type(function).__name__)


def takes_rank(function: Callable[..., Any]) -> bool:
    return "rank" in inspect.signature(function).parameters


class _Turning(Messenger):
    """A handler that transposes some sites for the handlers outside, but not for the function."""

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
    """The distribution of the cells at some place, cut from that of the whole matrix.

    A function declares all its cells at once, whereas `Model.observation` is asked for a place.
    """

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

    @property
    def variance(self) -> Array:
        return self._taken(self.whole.variance)

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        whole = Poisson(self.whole.rate) if type(self.whole) is dist.Poisson else self.whole
        return self._taken(whole.expand(self.size[: 2 - self.whole.event_dim]).sample(key))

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
