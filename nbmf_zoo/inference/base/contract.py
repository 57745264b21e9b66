"""The contract between an algorithm and the drivers that run it.

A kernel supplies the mathematics, as `init` and `step` over a state of its own choosing. The
drivers supply everything else: chains, compilation, progress, stopping and storage. What `fit` must
know about a kernel before it runs is in one record, `Facts`. What only some kernels offer is in the
protocols of `offers`.
"""

import copy
import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import (
    Any,
    ClassVar,
    Generic,
    Protocol,
    Self,
    TypedDict,
    TypeVar,
)

import jax
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree
from numpyro import handlers

from nbmf_zoo.core.sites import Sites, latent_values
from nbmf_zoo.models import Model

State = TypeVar("State")
_Static = tuple[tuple[str, ...], tuple[tuple[str, int | str], ...]]


class Encoded(Protocol):
    """Data as `Model.encode` returns it, for code that needs to know only its shape."""

    @property
    def shape(self) -> tuple[int, ...]: ...


class KernelSettings(TypedDict, total=False):
    """The keywords of `Kernel.__init__`, which a subclass with options of its own passes on."""

    fixed: Sites | None
    backend: str


def usual_sweep_work(cells: float, lines: float, rank: int) -> float:
    """Return the cost of a Gibbs sweep that passes over the cells and draws both factors."""
    return 1e5 + cells * (40 + 2 * rank) + 200 * lines * rank


def usual_working_bytes(cells: float, lines: float, rank: int) -> float:
    """Return the memory of a kernel that holds a few copies of the cells and of both factors."""
    return 24 * cells + 32 * lines * rank


@dataclasses.dataclass(frozen=True)
class Facts:
    """What `fit` knows about a kernel class before it makes an instance, as `kind.facts`.

    A kernel states its facts as keywords of the class. It inherits each fact that one of its bases
    has changed from the default.

    Attributes:
        backends: The implementations that the class has, such as `("jax", "numba")`.
        float64_state: Whether `fit` runs the kernel in float64. The data is still encoded in the
            caller's precision.
        needs_gradients: Whether the kernel serves only models whose sites are all continuous.
        takes_fractions: Whether the kernel fits `GammaPoisson` to values that are not whole.
        takes_extras: Whether the kernel allows for the known components, seeds, covariates or
            units that `fit` can add to the models it is registered for.
        cell_facts: Which of the model's `cell_facts`, such as `"exposure"`, the kernel allows for.
        quick_options: The method's options under `effort="quick"`, unless the user gives others.
        working_bytes: A function `(cells, lines, rank)` that returns a rough lower bound on the
            bytes that one chain needs, by which `fit` refuses a job that would not fit in memory.
            `cells` counts what the encoded data holds, and `lines` its rows plus its columns.
        bytes_per_token: The further memory that a chain needs for each unit of a count.
        reads_bits: Whether the kernel unpacks only a block at a time of binary data that is stored
            as bits, and so needs no memory for each cell.
        sweep_work: A function like `working_bytes` that returns the cost of a sampler's sweep, from
            which `fit` sets its budget of sweeps. The unit is about a nanosecond of one core, and a
            factor of two does not matter.
        tempered_cost: The rough cost, in sweeps, of a step along a sampler's `tempering`.
        settled_by_search: Whether a `Searching` sampler starts so near its posterior that, on large
            data, less than the usual first round may do.

    Examples:
        >>> import nbmf_zoo as nz
        >>> class Precise(nz.inference.Sampler, float64_state=True):
        ...     pass
        >>> Precise.facts.float64_state, Precise.facts.backends
        (True, ('jax',))
    """

    backends: tuple[str, ...] = ("jax",)
    float64_state: bool = False
    needs_gradients: bool = False
    takes_fractions: bool = False
    takes_extras: bool = False
    cell_facts: tuple[str, ...] = ()
    quick_options: Mapping[str, object] = dataclasses.field(default_factory=dict)
    working_bytes: Callable[[float, float, int], float] = usual_working_bytes
    bytes_per_token: float = 0
    reads_bits: bool = False
    sweep_work: Callable[[float, float, int], float] = usual_sweep_work
    tempered_cost: float = 2
    settled_by_search: bool = True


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
        backend: The implementation that the user asked for: `"auto"`, or one of `facts.backends`.
        facts: What `fit` knows about the class before it makes an instance.

    Examples:
        >>> import nbmf_zoo as nz
        >>> model = nz.models.BetaDir(2)
        >>> kernel = nz.inference.lookup(model, "vb")(model, model.encode([[0, 1, 1], [1, 0, 0]]))
        >>> isinstance(kernel, nz.inference.Kernel), kernel.data.shape
        (True, (2, 3))
        >>> kernel.replace(backend="jax").backend, kernel.backend
        ('jax', 'auto')
    """

    facts: ClassVar[Facts] = Facts()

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
        if model.traits.fractional and not cls.facts.takes_fractions:
            return "Values that are not whole have no Poisson probability."
        if model.traits.extras and not cls.facts.takes_extras:
            return f"This method takes no {model.traits.extras}."
        if cls.facts.needs_gradients and not model.traits.has_gradients:
            named = "".join(f" {name!r}" for name in model.traits.discrete_sites[:1])
            return f"This method cannot move the discrete site{named} of {model.traits.title}."
        if cls.facts.needs_gradients and (part := model.traits.approximate_density):
            return f"This method needs an exact density, which {part} lacks."
        if setting := model.traits.improper_prior:
            return f"{setting} is no distribution, so this method does not apply."
        return None

    @classmethod
    def for_rows(cls) -> "type[Kernel] | None":
        """Return the kernel class that `Fit.transform` runs to score new rows, or `None`.

        That class is a `RowKernel`. It gets every shared site in `fixed`, and must update only the
        sites of the rows. With `None`, `transform` runs `nuts` in place of a sampler and `map` in
        place of an optimiser.
        """
        return None

    def log_likelihood(self, sites: Sites) -> Float[Array, ""]:
        """Return the log likelihood of the data at these sites, which is recorded with each draw.

        The default asks the model. Override it if the kernel's layout allows a faster way.
        """
        return self.model.log_likelihood(sites, self.data)

    def replace(self, **attributes: object) -> Self:
        """Return a shallow copy with some attributes changed. `__init__` does not run again."""
        kernel = copy.copy(self)
        vars(kernel).update(attributes)
        return kernel

    def __init_subclass__(cls, **facts: Any) -> None:
        super().__init_subclass__()
        usual = vars(Facts())
        if misplaced := sorted(usual.keys() & vars(cls).keys()):
            raise TypeError(
                f"{misplaced[0]} is one of a kernel's facts, which are keywords of the class: "
                f"class {cls.__name__}(..., {misplaced[0]}=...)."
            )
        inherited: dict[str, Any] = {}
        for base in reversed(cls.__bases__):
            stated = vars(base.facts) if issubclass(base, Kernel) else {}
            inherited |= {name: value for name, value in stated.items() if value != usual[name]}
        cls.facts = Facts(**inherited | facts)
        jax.tree_util.register_pytree_node(cls, _flatten, partial(_unflatten, cls))


def _flatten(kernel: Kernel) -> tuple[list[PyTree], _Static]:
    """Return a kernel's traced attributes, and its static part: their names and the other items."""
    static = {name: value for name, value in vars(kernel).items() if isinstance(value, int | str)}
    traced = {name: value for name, value in vars(kernel).items() if name not in static}
    return list(traced.values()), (tuple(traced), tuple(static.items()))


def _unflatten(kind: type[Kernel], static: _Static, traced: Iterable[PyTree]) -> Kernel:
    """Undo `_flatten`, without running `__init__` again."""
    kernel = object.__new__(kind)
    vars(kernel).update(zip(static[0], traced, strict=True), **dict(static[1]))
    return kernel


class Sampler(Kernel[State]):
    """A Markov kernel that leaves the model's posterior invariant.

    A subclass defines `init` and `step`, and also `draw` if its state is not simply the latent
    sites. The other members are optional. The example under `register` is a whole sampler, and
    `testing.geweke` checks one against the model's declaration.

    Examples:
        >>> import nbmf_zoo as nz
        >>> model = nz.models.BetaDir(2)
        >>> kinds = {name: nz.inference.lookup(model, name) for name in nz.methods(model)}
        >>> [name for name, kind in kinds.items() if issubclass(kind, nz.inference.Sampler)]
        ['collapsed_gibbs', 'gibbs', 'nuts']
    """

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

    def diagnostics(self, state: State) -> dict[str, Array]:
        """Return scalars by name, which are stored with each draw in ArviZ's `sample_stats`."""
        return {}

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
        point_estimate: Whether the result comes without uncertainty.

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
    point_estimate: ClassVar[bool] = True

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

    def __init_subclass__(cls, **facts: Any) -> None:
        super().__init_subclass__(**facts)
        cls.point_estimate = cls.draw is Optimiser.draw


def _fields(state: PyTree) -> Sites:
    return dict(state) if isinstance(state, Mapping) else state._asdict()
