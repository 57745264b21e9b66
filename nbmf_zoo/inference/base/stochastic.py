"""Stochastic variational inference (Hoffman, Blei, Wang and Paisley, 2013)."""

from abc import abstractmethod
from numbers import Integral, Real
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar, Unpack

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from nbmf_zoo.core.fields import require_number
from nbmf_zoo.core.sites import Sites
from nbmf_zoo.encoded.rows import Rows
from nbmf_zoo.inference.base.contract import Encoded, Kernel, KernelSettings, Optimiser
from nbmf_zoo.models import Model

STREAMING = "stochastic_vb"

Shared = TypeVar("Shared")


class Running(NamedTuple):
    """The state that is carried from block to block. It holds nothing by row.

    Attributes:
        shared: The running statistics of the shared sites, in the subclass's own form.
        steps: The number of blocks that have been learned from.
    """

    shared: PyTree
    steps: Float[Array, ""]


class Stochastic(Optimiser[Running], Generic[Shared]):
    """The base of the `stochastic_vb` kernels, whose `data` is one block of the rows.

    A step infers the block's rows afresh. It then moves the statistics of the shared sites towards
    those that the whole data would give if all its rows were like these.

    The rate of that move is `share + (1 - share) * steps ** -forgetting`, where `share` is the
    block's fraction of the data. The statistics therefore come to average over about one pass. With
    a single block the rate is 1.

    Attributes:
        batch: The class of the batch variational kernel whose bound this one raises.
        vb: An instance of `batch` on the block.
        row_iterations: The number of updates that a block's rows get in each step.
        forgetting: The exponent with which the rate falls.
    """

    batch: ClassVar[type[Any]]
    window: ClassVar[int] = 1
    max_iter: ClassVar[int] = 200
    tol: ClassVar[float] = 1e-4

    def __init__(
        self,
        model: Model,
        data: Encoded,
        *,
        batch_size: int | None = None,
        row_iterations: int = 20,
        forgetting: float = 0.6,
        **settings: Unpack[KernelSettings],
    ) -> None:
        """`batch_size`, in rows, is listed to make it an option. Only the driver reads it."""
        super().__init__(model, data, **settings)
        require_number("row_iterations", row_iterations, Integral, 1)
        require_number("forgetting", forgetting, Real, 0)
        self.row_iterations, self.forgetting = int(row_iterations), float(forgetting)
        self.vb = self.batch(model, data, **settings)
        if "scores" in self.fixed:
            raise ValueError("stochastic_vb infers each block's scores, so it cannot hold them.")

    @abstractmethod
    def first(self, key: PRNGKeyArray, start: Sites) -> Shared:
        """Return the statistics of the shared sites at the values in `start`.

        Any running averages among them may be arbitrary, since the first step has a rate of 1.
        """

    @abstractmethod
    def infer(self, key: PRNGKeyArray, shared: Shared) -> Any:
        """Return a state of `vb` whose rows have had `row_iterations` updates, given `shared`."""

    @abstractmethod
    def learn(
        self, key: PRNGKeyArray, state: Running, inferred: PyTree, rate: Float[Array, ""]
    ) -> tuple[Shared, Float[Array, ""]]:
        """Move the shared statistics by `rate` towards those of the `inferred` rows.

        Returns:
            The new statistics, and the block's estimate of the whole bound before the move.
        """

    @classmethod
    def for_rows(cls) -> type[Kernel]:
        return cls.batch

    def on(self, rows: Rows) -> Self:
        """Return a copy that knows which of the block's rows are real, and their weight."""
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
    """Return Nesterov's weight on the previous move. It is 0 for the iterations 0 and 1."""
    return jnp.maximum(iteration - 1, 0) / (iteration + 2)


def blend(old: PyTree, new: PyTree, rate: Array) -> PyTree:
    """Return `(1 - rate) * old + rate * new` for each array in two trees of the same structure."""
    return jax.tree.map(lambda before, after: (1 - rate) * before + rate * after, old, new)
