"""The contract between an algorithm and the drivers that run it.

A kernel supplies the mathematics, as `init` and `step` over a state of its own choosing. The
drivers supply everything else: chains, compilation, progress, stopping and storage.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar, Generic, NamedTuple, Protocol, Self, TypedDict, TypeVar

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree
from numpyro import handlers
from typing_extensions import deprecated

from nbmf_zoo.core.sites import Sites, latent_values
from nbmf_zoo.encoded.components import Components
from nbmf_zoo.encoded.places import Points
from nbmf_zoo.encoded.rows import Rows
from nbmf_zoo.models import Model

State = TypeVar("State")
_Static = tuple[tuple[str, ...], tuple[tuple[str, int | str], ...]]

deprecated_statistics = deprecated(
    "Kernel.statistics is deprecated, as no driver calls it. To split a kernel's rows over "
    "devices, subclass RowKernel and sum through its rows."
)


class Encoded(Protocol):
    """Data as `Model.encode` returns it, for code that needs to know only its shape."""

    @property
    def shape(self) -> tuple[int, ...]: ...


class KernelSettings(TypedDict, total=False):
    """The keywords of `Kernel.__init__`, which a subclass with options of its own passes on."""

    fixed: Sites | None
    backend: str


class Kernel(ABC, Generic[State]):
    """An algorithm bound to a model and its data. Subclass `Sampler` or `Optimiser` to write one.

    `__init__` runs on the host and may lay the data out as it likes. Its keyword-only arguments,
    other than `fixed` and `backend`, are the method's options, which users pass to `fit`. The
    drivers call the methods that compute under `jax.jit`, so those must be pure. The state may be
    any JAX tree whose shapes and dtypes stay the same from step to step.

    A kernel is itself a JAX tree, so its methods compile once for all data of one shape. Attributes
    that are integers, Booleans or strings are compiled in, and Python may branch on them. All other
    attributes are traced.

    Attributes:
        model: The model. Its numeric hyperparameters are traced.
        data: The matrix as `model.encode` gives it.
        fixed: The values of the latent sites that the kernel must hold still, by name.
        rows_only: Whether the job is to score new rows. Every shared site is then in `fixed`, and a
            row's result should depend neither on the other rows nor on its place among them.
            `on_new_rows` sets it after `__init__` has run.
        backend: The implementation that the user asked for: `"auto"`, or one of `backends`.
        backends: The implementations that the class has, such as `("jax", "numba")`.
        point_estimate: Whether the result comes without uncertainty.
        float64_state: Whether `fit` runs the kernel in float64. The data is still encoded in the
            caller's precision.
        needs_gradients: Whether the kernel serves only models whose sites are all continuous.
        bytes_per_token: The memory that a chain needs for each unit of a count, if it visits those.
        takes_fractions: Whether the kernel fits `GammaPoisson` to values that are not whole.
        takes_consensus: Whether `fit` should make several calls of `short_run` for each chain, and
            hand their consensus to `start_from`. The loadings must not be negative.
        takes_extras: Whether the kernel allows for the known components, seeds, covariates or
            units that `fit` can add to the models it is registered for.
        quick_options: The method's options under `effort="quick"`, unless the user gives others.

    Examples:
        >>> import nbmf_zoo as nz
        >>> model = nz.models.BetaDir(2)
        >>> kernel = nz.inference.lookup(model, "vb")(model, model.encode([[0, 1, 1], [1, 0, 0]]))
        >>> isinstance(kernel, nz.inference.Kernel), kernel.data.shape
        (True, (2, 3))
        >>> kernel.replace(backend="jax").backend, kernel.backend
        ('jax', 'auto')
    """

    backends: ClassVar[tuple[str, ...]] = ("jax",)
    point_estimate: ClassVar[bool] = False
    float64_state: ClassVar[bool] = False
    needs_gradients: ClassVar[bool] = False
    bytes_per_token: ClassVar[float] = 0
    takes_fractions: ClassVar[bool] = False
    takes_consensus: ClassVar[bool] = False
    takes_extras: ClassVar[bool] = False
    quick_options: ClassVar[Mapping[str, object]] = {}
    rows_only: bool = False
    # Whether the class itself, and not a subclass, may be given data by `_padded`.
    _pads: ClassVar[bool] = False
    # Whether it may likewise be given a model with components of padding.
    _pads_rank: ClassVar[bool] = False
    # Whether it never unpacks more than a block of `Packed` data.
    _unpacks_blocks: ClassVar[bool] = False
    # On padded data, the cells whose means are recorded.
    _probes: Points | None = None

    def __init__(
        self, model: Model, data: Any, *, fixed: Sites | None = None, backend: str = "auto"
    ) -> None:
        self.model = model
        self.data: Any = data
        self.fixed = dict(fixed or {})
        self.backend = backend

    @abstractmethod
    def init(self, key: PRNGKeyArray, start: Sites) -> State:
        """Return the first state, given a value for each latent site in `start`.

        A sampler draws its auxiliary variables from their exact conditional, so that a `start` from
        the posterior gives a state from the posterior. Chib's method relies on that.
        """

    def start(self, key: PRNGKeyArray) -> Sites:
        """Return the best starting values that the kernel knows, by default `random_start`'s.

        `fit` calls this for `start="auto"`. Override it to begin from a cheap fit to the data.
        """
        return self.random_start(key)

    def short_run(self, key: PRNGKeyArray) -> Float[Array, "rank columns"]:
        """Return the loadings of one cheap fit in a search, by default those of `start`."""
        return self.start(key)["loadings"]

    def start_from(self, key: PRNGKeyArray, loadings: Float[Array, "rank columns"]) -> Sites:
        """Return starting values around the `loadings` that a search has found.

        `fit` calls this if the class `takes_consensus`. The loadings are medians over several runs,
        so they may need to be normalised. By default the other sites are `random_start`'s.
        """
        return {**self.random_start(key), "loadings": loadings}

    def random_start(self, key: PRNGKeyArray) -> Sites:
        """Return starting values that owe nothing to the data, by default a draw from the prior.

        `fit` calls this for `start="random"`, and for the sites that a user's start leaves out.
        """
        return self.prior_draw(key)

    def prior_draw(self, key: PRNGKeyArray) -> Sites:
        """Return a draw from the prior of each latent site that is not in `fixed`."""
        prior = handlers.seed(handlers.condition(self.model.prior, self.fixed), key)
        return latent_values(handlers.trace(prior).get_trace(self.data.shape))

    @classmethod
    def refuses(cls, model: Model) -> str | None:
        """Return why this kernel cannot fit a model of the class it is registered for, or `None`.

        `methods` leaves out a kernel that refuses, and `fit` raises the reason as a `ValueError`.
        """
        if model.traits.fractional and not cls.takes_fractions:
            return "Values that are not whole have no Poisson probability."
        if model.traits.extras and not cls.takes_extras:
            return f"This method takes no {model.traits.extras}."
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
        """Return a rough lower bound on the bytes that one chain needs.

        `fit` calls this to refuse a job that would not fit in memory.

        Args:
            cells: The number of cells that the encoded data holds.
            lines: The number of rows plus the number of columns.
            rank: The number of components.
        """
        return 24 * cells + 32 * lines * rank

    @classmethod
    def for_rows(cls) -> "type[Kernel] | None":
        """Return the kernel class that `Fit.transform` runs to score new rows, or `None`.

        That kernel gets every shared site in `fixed`, and must update only the sites of the rows.
        With `None`, `transform` runs `nuts` in place of a sampler and `map` in place of an
        optimiser.
        """
        return None

    def log_likelihood(self, sites: Sites) -> Float[Array, ""]:
        """Return the log likelihood of the data at these sites, which is recorded with each draw.

        The default asks the model. Override it if the kernel's layout allows a faster way.
        """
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

    def replace(self, **attributes: object) -> Self:
        """Return a shallow copy with some attributes changed. `__init__` does not run again."""
        kernel = copy.copy(self)
        vars(kernel).update(attributes)
        return kernel

    @property
    def _components(self) -> Components:
        """The components, through which to leave out those that are padding."""
        return self.model._components

    def _padded(self, rows: Rows, columns: Rows, probes: Points) -> Self:
        """Return a copy that knows which lines are padding, and which cells to probe."""
        return self.replace(_probes=probes)

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)

    def _flatten(self) -> tuple[list[PyTree], _Static]:
        """Return the traced attributes, and the static part: their names, and the other items."""
        static = {name: value for name, value in vars(self).items() if isinstance(value, int | str)}
        traced = {name: value for name, value in vars(self).items() if name not in static}
        return list(traced.values()), (tuple(traced), tuple(static.items()))

    @classmethod
    def _unflatten(cls, static: _Static, traced: Iterable[PyTree]) -> Self:
        kernel = object.__new__(cls)
        vars(kernel).update(zip(static[0], traced, strict=True), **dict(static[1]))
        return kernel


class Block(NamedTuple):
    """A Gibbs block: some latent sites, with their exact conditional given the rest of the state.

    `Sampler.blocks` returns these, and `evidence` uses them for Chib's method.

    Attributes:
        sites: The names of the sites.
        draw: A function `(key, state, k)` that returns a draw of the sites from the conditional, as
            a dictionary by name.
        log_density: A function `(state, values, k)` that returns the log density of the conditional
            at `values`. It must be normalised.
        by_component: Whether both functions concern only component `k`, given the other components.
            The arrays still have their full shapes, but only that component's part counts. If this
            is `False`, the functions ignore `k`.

    Examples:
        >>> import nbmf_zoo as nz
        >>> model = nz.models.SemiNMF(2)
        >>> sampler = nz.inference.lookup(model, "gibbs")(model, model.encode([[1, 2], [3, 5]]))
        >>> [block.sites for block in sampler.blocks()]
        [('loadings',), ('scores',), ('noise_var',)]
    """

    sites: tuple[str, ...]
    draw: Callable[[PRNGKeyArray, Any, Array], Sites]
    log_density: Callable[[Any, Sites, Array], Float[Array, ""]]
    by_component: bool = False


class Bridge(NamedTuple):
    """A path of likelihoods, from a constant one at t = 0 to the model's own at t = 1.

    `Sampler.bridge` returns one, and `evidence` anneals particles along it from the prior to the
    posterior. A particle is any JAX tree, by default the dictionary of the latent sites.

    Attributes:
        log_likelihood: A function `(particle, t)` that returns the log likelihood at t.
        step: A function `(key, particle, t, tuning)` that returns the moved particle. It must leave
            invariant the prior times the likelihood at t.
        enter: A function that turns a draw of the latent sites into a particle.
        tune: A function `(particles, t)` that returns the `tuning` for `step` near t, such as step
            sizes. It gets the particles of a pilot run, stacked along a first axis, and later runs
            reuse its result. By default the tuning is `None`.

    Examples:
        The usual path raises the likelihood to the power t, and so is flat at t = 0.

        >>> import nbmf_zoo as nz
        >>> import jax.numpy as jnp
        >>> model = nz.models.SemiNMF(1)
        >>> sampler = nz.inference.lookup(model, "gibbs")(model, model.encode([[1, 2], [3, 5]]))
        >>> sites = dict(scores=jnp.ones((2, 1)), loadings=jnp.ones((1, 2)), noise_var=jnp.ones(()))
        >>> bridge = sampler.bridge()
        >>> bool(bridge.log_likelihood(bridge.enter(sites), 0.0) == 0)
        True
    """

    log_likelihood: Callable[[Any, Array], Float[Array, ""]]
    step: Callable[[PRNGKeyArray, Any, Array, Any], Any]
    enter: Callable[[Sites], Any] = dict
    tune: Callable[[Any, Array], Any] = lambda particles, t: None


class Sampler(Kernel[State]):
    """A Markov kernel that leaves the model's posterior invariant.

    A subclass defines `init` and `step`, and also `draw` if its state is not simply the latent
    sites. The other members are optional. The example under `register` is a whole sampler, and
    `testing.geweke` checks one against the model's declaration.

    Attributes:
        tempered_cost: The rough cost of a step along `tempering`, in sweeps.

    Examples:
        >>> import nbmf_zoo as nz
        >>> model = nz.models.BetaDir(2)
        >>> kinds = {name: nz.inference.lookup(model, name) for name in nz.methods(model)}
        >>> [name for name, kind in kinds.items() if issubclass(kind, nz.inference.Sampler)]
        ['collapsed_gibbs', 'gibbs', 'nuts']
    """

    tempered_cost: ClassVar[float] = 2
    # Whether a consensus starts a chain so near its posterior that less than a round may do.
    _settled_by_search: ClassVar[bool] = True

    @abstractmethod
    def step(self, key: PRNGKeyArray, state: State) -> State:
        """Make one sweep, and return the new state. Each sweep gets a different `key`."""

    def advance(self, key: PRNGKeyArray, state: State, begin: ArrayLike, end: ArrayLike) -> State:
        """Make the sweeps numbered `begin` to `end - 1`, and return the new state.

        The driver calls this, with the same `key` throughout a chain, and the default calls `step`
        with the sweep's number folded into that key. Override it where many sweeps at once are
        cheaper. The result must not depend on how a run is cut into calls, since the driver cuts it
        by the clock.
        """
        return lax.fori_loop(
            begin, end, lambda i, state: self.step(jax.random.fold_in(key, i), state), state
        )

    def draw(self, key: PRNGKeyArray, state: State) -> Sites:
        """Return the value of every latent site in this state, as it is to be recorded.

        A collapsed sampler draws here the sites that it has integrated out. The default returns the
        state's own fields, which suits a dictionary or a named tuple of the sites.
        """
        return _fields(state)

    def blocks(self) -> tuple[Block, ...]:
        """Return the Gibbs blocks whose conditionals are known, by default none.

        Chib's method applies if they cover every latent site. The first must be a factor, so that
        holding it fixes the labels of the components.
        """
        return ()

    def bridge(self) -> Bridge | None:
        """Return a path from prior to posterior for `evidence` to anneal along, or `None`."""
        return None

    def tempering(self) -> Bridge:
        """Return the path along which `fit` tempers this sampler if it is given `replicas`.

        Its particles must be the latent sites, and its `step` gets no tuning. A class that does not
        override this cannot be tempered.
        """
        raise TypeError(f"{type(self).__name__} has no path along which to temper.")

    def diagnostics(self, state: State) -> dict[str, Array]:
        """Return scalars by name, which are stored with each draw in ArviZ's `sample_stats`."""
        return {}

    @classmethod
    def sweep_work(cls, cells: float, lines: float, rank: int) -> float:
        """Return the rough cost of a sweep, from which `fit` sets its budget of sweeps.

        The unit is about a nanosecond of one core, and a factor of two does not matter. The
        arguments are those of `working_bytes`.
        """
        return 1e5 + cells * (40 + 2 * rank) + 200 * lines * rank

    def adapting(self, warmup: int) -> Self:
        """Return this kernel, told that it may tune itself during its first `warmup` sweeps.

        It is called on the host before a run. The default has nothing to tune, and returns `self`.
        """
        return self


class Optimiser(Kernel[State]):
    """An iteration that raises an objective, such as a likelihood or an evidence lower bound.

    A subclass defines `init` and `step`, and also `estimate` if its state is not simply the latent
    sites. A variational method defines `draw` as well. A class that does not is marked as a
    `point_estimate`.

    Attributes:
        window: The number of iterations over which the objective is averaged. A run has converged
            when the means of its last two windows agree to within the tolerance.
        max_iter: The default limit on iterations.
        tol: The default tolerance on the objective's relative change per iteration.

    Examples:
        >>> import nbmf_zoo as nz
        >>> model = nz.models.BetaDir(2)
        >>> vb, ml = nz.inference.lookup(model, "vb"), nz.inference.lookup(model, "ml")
        >>> issubclass(vb, nz.inference.Optimiser), vb.point_estimate, ml.point_estimate
        (True, False, True)
    """

    window: ClassVar[int] = 10
    max_iter: ClassVar[int] = 2000
    tol: ClassVar[float] = 1e-6

    @abstractmethod
    def step(self, key: PRNGKeyArray, state: State) -> tuple[State, Float[Array, ""]]:
        """Make one iteration, and return the new state and the value of the objective.

        The objective may be that of the old state or of the new one, whichever is cheaper.
        """

    @classmethod
    def predicts_from_means(cls, model: Model) -> bool:
        """Return whether a cell's mean is exactly the model's `mean` at the sites' means.

        That holds if it is linear in each of some factors that the approximation keeps independent.
        `predict` then needs no draws, and has none of their noise.
        """
        return False

    def estimate(self, state: State) -> Sites:
        """Return each latent site's estimate, or its mean under the variational approximation.

        The default returns the state's own fields, which suits a dictionary or a named tuple of the
        sites.
        """
        return _fields(state)

    def draw(self, key: PRNGKeyArray, state: State) -> Sites:
        """Return a draw of the sites from the variational approximation, by default `estimate`."""
        return self.estimate(state)

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls.point_estimate = cls.draw is Optimiser.draw


def _fields(state: PyTree) -> Sites:
    return dict(state) if isinstance(state, Mapping) else state._asdict()
