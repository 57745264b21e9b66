"""What a kernel is: `init` and `step` over a typed state. The drivers own everything else."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray
from numpyro import handlers
from typing_extensions import deprecated

from nbmf_zoo.core.sites import Sites, latent_values
from nbmf_zoo.models import Model

State = TypeVar("State")

deprecated_statistics = deprecated(
    "Kernel.statistics is deprecated, as no driver calls it. To split a kernel's rows over "
    "devices, subclass RowKernel and sum through its rows."
)


class Kernel(ABC, Generic[State]):
    """An algorithm bound to a model and its data.

    A kernel is a JAX tree, so its methods compile once for all data of one shape. `__init__` runs
    on the host, takes the method's options as keywords, and may lay the data out as it likes.
    Attributes that are integers, Booleans or strings are compiled in; all others are traced.
    Every other method must be pure.

    Attributes:
        model: The model. Its numeric hyperparameters are traced.
        data: The matrix as `model.encode` gives it.
        fixed: Latent sites that are held at these values.
        rows_only: Whether the job is to score new rows. Every shared site is then in `fixed`, and
            a row's result should depend neither on the other rows nor on its place among them.
        backend: `"auto"`, or one of `backends`.
        backends: The implementations that the kernel has.
        point_estimate: Whether the result comes without uncertainty.
        float64_state: Whether `fit` runs it in float64, on data that keeps the caller's precision.
        needs_gradients: Whether it serves only models whose sites are continuous.
    """

    backends: ClassVar[tuple[str, ...]] = ("jax",)
    point_estimate: ClassVar[bool] = False
    float64_state: ClassVar[bool] = False
    needs_gradients: ClassVar[bool] = False
    rows_only: bool = False

    def __init__(
        self, model: Model, data: Any, *, fixed: Sites | None = None, backend: str = "auto"
    ) -> None:
        self.model = model
        self.data = data
        self.fixed = dict(fixed or {})
        self.backend = backend

    @abstractmethod
    def init(self, key: PRNGKeyArray, start: Sites) -> State:
        """The state at these values of the latent sites.

        A sampler draws its auxiliary variables from their exact conditional, so that a `start`
        from the posterior gives a state from the posterior.
        """

    def start(self, key: PRNGKeyArray) -> Sites:
        """The best starting values that the kernel knows."""
        return self.random_start(key)

    def random_start(self, key: PRNGKeyArray) -> Sites:
        """Starting values that owe nothing to the data: by default a draw from the prior."""
        return self.prior_draw(key)

    def prior_draw(self, key: PRNGKeyArray) -> Sites:
        prior = handlers.seed(handlers.condition(self.model.prior, self.fixed), key)
        return latent_values(handlers.trace(prior).get_trace(self.data.shape))

    @classmethod
    def refuses(cls, model: Model) -> str | None:
        """Return why this kernel cannot fit a model of the class it is registered for, or `None`.

        `methods` leaves out a kernel that refuses, and `fit` raises the reason as a `ValueError`.
        """
        if cls.needs_gradients and not model.traits.has_gradients:
            named = "".join(f" {name!r}" for name in model.traits.discrete_sites[:1])
            return f"This method cannot move the discrete site{named} of {model.traits.title}."
        if cls.needs_gradients and (part := model.traits.approximate_density):
            return f"This method needs an exact density, which {part} lacks."
        if setting := model.traits.improper_prior:
            return f"{setting} is no distribution, so this method does not apply."
        return None

    @classmethod
    def working_bytes(cls, cells: float, lines: float, rank: int) -> float:
        """About the least memory that a chain needs, for so many cells, and rows plus columns."""
        return 24 * cells + 32 * lines * rank

    @classmethod
    def for_rows(cls) -> "type[Kernel] | None":
        """The kernel that updates the scores alone, given every other site in `fixed`.

        `Fit.transform` runs it. Without one, it runs `nuts` for a sampler and `map` otherwise.
        """
        return None

    def log_likelihood(self, sites: Sites) -> Float[Array, ""]:
        """That of the data, recorded with each draw. A kernel may know a faster way to it."""
        return self.model.log_likelihood(sites, self.data)

    @deprecated_statistics
    def statistics(self, state: State) -> Any:
        """Deprecated, since no driver calls it. To split rows, sum through `RowKernel.rows`.

        It returns what the shared sites' update needs from the rows, or `None`. The statistics of
        two sets of rows add up to those of their union.
        """
        return None

    def on_new_rows(self, draws: Mapping[str, np.ndarray]) -> Self:
        """Return a copy with `rows_only` set, as `Fit.transform` runs it.

        `draws` holds the fit's draws of each site, for a kernel that wants more of the shared sites
        than the means that are in `fixed`.
        """
        return self.replace(rows_only=True)

    def replace(self, **attributes: Any) -> Self:
        """A copy with some attributes changed."""
        kernel = copy.copy(self)
        vars(kernel).update(attributes)
        return kernel

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)

    def _flatten(self) -> tuple[list[Any], Any]:
        static = {name: value for name, value in vars(self).items() if isinstance(value, int | str)}
        traced = {name: value for name, value in vars(self).items() if name not in static}
        return list(traced.values()), (tuple(traced), tuple(static.items()))

    @classmethod
    def _unflatten(cls, static: Any, traced: Any) -> Self:
        kernel = object.__new__(cls)
        vars(kernel).update(zip(static[0], traced, strict=True), **dict(static[1]))
        return kernel


class Block(NamedTuple):
    """Some sites with their exact conditional, given the rest of a sampler's state.

    Attributes:
        sites: Their names.
        draw: `(key, state, k)` to their values.
        log_density: `(state, values, k)` to the normalised conditional log density.
        by_component: Whether both are for component k alone, given the others. Only that part of
            the values then counts. Otherwise k is to be ignored.
    """

    sites: tuple[str, ...]
    draw: Callable[[PRNGKeyArray, Any, Array], Sites]
    log_density: Callable[[Any, Sites, Array], Float[Array, ""]]
    by_component: bool = False


class Bridge(NamedTuple):
    """A path of likelihoods, from a constant one at t = 0 to the model's own at t = 1.

    Annealing moves particles along it. By default a particle is the latent sites.

    Attributes:
        log_likelihood: `(particle, t)` to the log likelihood there.
        step: `(key, particle, t, tuning)` to a particle, leaving prior × that likelihood invariant.
        enter: From the latent sites to a particle.
        tune: From many particles and t to the `tuning` that later runs use there.
    """

    log_likelihood: Callable[[Any, Array], Float[Array, ""]]
    step: Callable[[PRNGKeyArray, Any, Array, Any], Any]
    enter: Callable[[Sites], Any] = dict
    tune: Callable[[Any, Array], Any] = lambda particles, t: None


class Sampler(Kernel[State]):
    """A Markov kernel that leaves the model's posterior invariant."""

    @abstractmethod
    def step(self, key: PRNGKeyArray, state: State) -> State:
        """One sweep."""

    def advance(self, key: PRNGKeyArray, state: State, begin: ArrayLike, end: ArrayLike) -> State:
        """The sweeps numbered from `begin` up to `end`, all under the chain's one `key`.

        A kernel overrides this where many sweeps at once are cheaper. The result must not depend
        on how a run is cut into calls.
        """
        return lax.fori_loop(
            begin, end, lambda i, state: self.step(jax.random.fold_in(key, i), state), state
        )

    def draw(self, key: PRNGKeyArray, state: State) -> Sites:
        """Every latent site; collapsed ones are drawn here. By default, the state's own fields."""
        return _fields(state)

    def blocks(self) -> tuple[Block, ...]:
        """The Gibbs blocks whose conditionals are known, for Chib's method.

        The first must be a factor, so that holding it fixes the labels of the components.
        """
        return ()

    def bridge(self) -> Bridge | None:
        """A way from the prior to the posterior, along which `evidence` anneals."""
        return None

    def diagnostics(self, state: State) -> dict[str, Array]:
        """Scalars for ArviZ's `sample_stats`."""
        return {}

    def adapting(self, warmup: int) -> Self:
        """This kernel, told how many sweeps it may spend on tuning itself."""
        return self


class Optimiser(Kernel[State]):
    """An iteration that raises an objective. Unless it defines `draw`, it gives a point estimate.

    Attributes:
        window: Convergence compares the objective's means over two runs of this many iterations.
        max_iter: The default limit on iterations.
        tol: The default tolerance on the objective's relative change per iteration.
    """

    window: ClassVar[int] = 10
    max_iter: ClassVar[int] = 2000
    tol: ClassVar[float] = 1e-6

    @abstractmethod
    def step(self, key: PRNGKeyArray, state: State) -> tuple[State, Float[Array, ""]]:
        """One iteration: the new state and the objective."""

    def estimate(self, state: State) -> Sites:
        """Each site's estimate or mean. By default, the state's own fields."""
        return _fields(state)

    def draw(self, key: PRNGKeyArray, state: State) -> Sites:
        """A draw from the variational approximation."""
        return self.estimate(state)

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls.point_estimate = cls.draw is Optimiser.draw


def _fields(state: Any) -> Sites:
    return dict(state) if isinstance(state, Mapping) else state._asdict()
