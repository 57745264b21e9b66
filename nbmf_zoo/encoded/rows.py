"""The rows that a kernel has in hand: all of them, a device's share, or a streamed block.

A kernel that sums over rows only through these methods runs unchanged on any of the three.
"""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray, PyTree

from nbmf_zoo.core.precision import matmul
from nbmf_zoo.distributions import sample_log_gammas

# The name of the mesh axis along which rows are split.
AXIS = "rows"


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Rows:
    """All the rows.

    Attributes:
        height: The length of the arrays in hand, with any padding.
        partial: Whether there are other rows.
        streamed: Whether other rows will take their place, and should need no new compilation.
    """

    height: int = field(metadata={"static": True})

    partial: ClassVar[bool] = False
    streamed: ClassVar[bool] = False

    @property
    def count(self) -> Any:
        """The number of rows in the whole data."""
        return self.height

    @property
    def drawn(self) -> int:
        """For how many rows to draw a start, of which `own` then takes those in hand."""
        return self.height

    def own(self, values: Array) -> Array:
        return values

    def only(self, values: Array, otherwise: float = 0) -> Array:
        """Values by row, with the padding's replaced."""
        return values

    def total(self, sums: PyTree) -> PyTree:
        """From sums over the rows in hand, those over all rows."""
        return sums

    def sum(self, values: Array) -> Array:
        """Along the first axis, over all rows."""
        return self.total(self.only(values).sum(axis=0))

    def min(self, values: Array) -> Array:
        return self.only(values, jnp.inf).min(axis=0)

    def key(self, key: PRNGKeyArray) -> PRNGKeyArray:
        """For draws by row, from a key that is the same wherever the other rows are."""
        return key

    def log_gammas(
        self, key: PRNGKeyArray, by_row: list[Array], shared: list[Array]
    ) -> list[Array]:
        """Log Gamma draws of these shapes, end to end. The shared ones agree everywhere."""
        return sample_log_gammas(key, *by_row, *shared) if by_row or shared else []

    def qr(self, values: Array) -> tuple[Array, Array]:
        """Of the matrix of all the rows, with a diagonal that is not negative."""
        basis, upper = self._qr(self.only(values))
        signs = jnp.where(jnp.diagonal(upper) < 0, -1, 1)
        return basis * signs, upper * signs[:, None]

    def _qr(self, values: Array) -> tuple[Array, Array]:
        return jnp.linalg.qr(values)


@dataclass(frozen=True)
class _Some(Rows):
    """The `real` ones are the data's, and the rest is padding. `first` tells them from others."""

    real: Any
    first: Any

    partial: ClassVar[bool] = True

    def only(self, values: Array, otherwise: float = 0) -> Array:
        real = self.real.reshape(-1, *[1] * (values.ndim - 1))
        return jnp.where(real, values, jnp.asarray(otherwise, values.dtype))

    def key(self, key: PRNGKeyArray) -> PRNGKeyArray:
        return jax.random.fold_in(key, self.first)

    def log_gammas(
        self, key: PRNGKeyArray, by_row: list[Array], shared: list[Array]
    ) -> list[Array]:
        # The two lists get separate keys. In one rejection loop, a rejected draw for a row would
        # shift the random numbers that the shared draws get, and the devices would disagree.
        own, common = jax.random.split(key)
        draw = super().log_gammas
        return draw(self.key(own), by_row, []) + draw(common, [], shared)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Share(_Some):
    """One device's rows, from the number `first` on, inside `jax.shard_map`."""

    size: int = field(metadata={"static": True})

    @property
    def count(self) -> int:
        return self.size

    @property
    def drawn(self) -> int:
        return self.size

    def own(self, values: Array) -> Array:
        return values.at[self.first + jnp.arange(self.height)].get(mode="clip")

    def total(self, sums: PyTree) -> PyTree:
        return lax.psum(sums, AXIS)

    def min(self, values: Array) -> Array:
        return lax.pmin(super().min(values), AXIS)

    def _qr(self, values: Array) -> tuple[Array, Array]:
        """Each device's triangle, and then that of them all, stacked."""
        basis, upper = jnp.linalg.qr(values)
        turn, joint = jnp.linalg.qr(lax.all_gather(upper, AXIS, tiled=True))
        own = lax.dynamic_slice_in_dim(turn, lax.axis_index(AXIS) * len(upper), len(upper))
        return matmul(basis, own), joint


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Batch(_Some):
    """A block, in which each row stands for `weight` rows of the data."""

    weight: Any

    streamed: ClassVar[bool] = True

    @property
    def count(self) -> Array:
        return self.weight * self.real.sum()

    def total(self, sums: PyTree) -> PyTree:
        return jax.tree.map(lambda value: self.weight * value, sums)
