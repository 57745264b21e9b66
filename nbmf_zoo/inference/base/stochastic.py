"""Stochastic variational inference (Hoffman, Blei, Wang and Paisley, 2013)."""

from abc import abstractmethod
from numbers import Integral, Real
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from nbmf_zoo.core.fields import require_number
from nbmf_zoo.core.sites import Sites
from nbmf_zoo.encoded.rows import Rows
from nbmf_zoo.inference.base.contract import Kernel, Optimiser
from nbmf_zoo.models import Model

STREAMING = "stochastic_vb"

Shared = TypeVar("Shared")


class Running(NamedTuple):
    """What is known of the shared sites. It holds nothing by row."""

    shared: Any
    steps: Float[Array, ""]


class Stochastic(Optimiser[Running], Generic[Shared]):
    """`data` is one block. A step infers its rows afresh, and moves the shared sites' statistics
    toward those that the data would give if all its rows were like these.

    The rate is `share + (1 - share) * steps ** -forgetting`, `share` being the block's part of the
    data. So the statistics come to average over about one pass. With a single block it is 1.

    Attributes:
        batch: The variational kernel whose bound it raises.
        vb: That kernel, on the block.
    """

    batch: ClassVar[type[Any]]
    window: ClassVar[int] = 2
    max_iter: ClassVar[int] = 200
    tol: ClassVar[float] = 1e-4

    def __init__(
        self,
        model: Model,
        data: Any,
        *,
        batch_size: int | None = None,
        row_iterations: int = 20,
        forgetting: float = 0.6,
        **settings: Any,
    ) -> None:
        """`batch_size`, in rows, is for the driver that cuts the blocks."""
        super().__init__(model, data, **settings)
        require_number("row_iterations", row_iterations, Integral, 1)
        require_number("forgetting", forgetting, Real, 0)
        self.row_iterations, self.forgetting = int(row_iterations), float(forgetting)
        self.vb = self.batch(model, data, **settings)

    @abstractmethod
    def first(self, key: PRNGKeyArray, start: Sites) -> Shared:
        """At these values of the shared sites. The first step replaces any statistics."""

    @abstractmethod
    def infer(self, key: PRNGKeyArray, shared: Shared) -> Any:
        """A state of `vb`, in which the rows have had `row_iterations` updates."""

    @abstractmethod
    def learn(
        self, key: PRNGKeyArray, state: Running, inferred: Any, rate: Array
    ) -> tuple[Shared, Float[Array, ""]]:
        """The shared sites after the step, and the block's estimate of the bound before it."""

    @classmethod
    def for_rows(cls) -> type[Kernel]:
        return cls.batch

    def on(self, rows: Rows) -> Self:
        return self.replace(vb=self.vb.replace(part=rows))

    def start(self, key: PRNGKeyArray) -> Sites:
        return self.vb.start(key)

    def random_start(self, key: PRNGKeyArray) -> Sites:
        return self.vb.random_start(key)

    def init(self, key: PRNGKeyArray, start: Sites) -> Running:
        return Running(self.first(key, start), jnp.zeros(()))

    def step(self, key: PRNGKeyArray, state: Running) -> tuple[Running, Float[Array, ""]]:
        share, steps = 1 / self.vb.rows.total(1.0), state.steps + 1
        rate = share + (1 - share) * steps**-self.forgetting
        shared, bound = self.learn(key, state, self.infer(key, state.shared), rate)
        return Running(shared, steps), bound

    def estimate(self, state: Running) -> Sites:
        return self.vb.estimate(self.infer(jax.random.key(0), state.shared))

    def draw(self, key: PRNGKeyArray, state: Running) -> Sites:
        return self.vb.draw(key, self.infer(key, state.shared))


def momentum(iteration: Array) -> Array:
    """Nesterov's weight of the last step, from the third iteration on."""
    return jnp.maximum(iteration - 1, 0) / (iteration + 2)


def blend(old: Any, new: Any, rate: Array) -> Any:
    return jax.tree.map(lambda before, after: (1 - rate) * before + rate * after, old, new)
