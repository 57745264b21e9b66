"""The rows that a kernel has in hand: all of them, a device's share, or a streamed block.

A kernel that reaches other rows only through the methods of `Rows` runs unchanged on any of the
three. `Rows` and `Padded` are the first case, and `Share` and `Batch` are the other two.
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
    """The rows that a kernel has in hand, and its way to sum over the rows of the whole data.

    A `RowKernel` finds one as `self.rows`. On one device it stands for all the rows, and most
    methods return their argument. Under `mesh="rows"` it stands for one device's share, and the
    methods communicate with the other devices. In a stream it stands for one block, and sums are
    scaled up to estimate those of the whole data, while `min` and `qr` see the block alone.

    A share or a block is padded with empty rows to a fixed height, so that one compiled program
    serves them all. `sum`, `min` and `qr` leave the padding out.

    Attributes:
        height: The length of the arrays in hand along their row axis, with any padding.
        partial: Whether the data may have other rows than those in hand.
        streamed: Whether other blocks will take the place of these rows. Arrays whose length
            depends on the data should then be padded coarsely, so that few blocks need a new
            compilation.

    Examples:
        >>> import nbmf_zoo as nz
        >>> import jax.numpy as jnp
        >>> rows = nz.inference.Rows(3)
        >>> scores = jnp.array([[1.0, 0.0], [2.0, 3.0], [3.0, 6.0]])
        >>> (rows.sum(scores) / rows.count).tolist()  # The mean, however the rows are split.
        [2.0, 3.0]
    """

    height: int = field(metadata={"static": True})

    partial: ClassVar[bool] = False
    streamed: ClassVar[bool] = False

    @property
    def _steps(self) -> int:
        """The `steps` of `padded_length` for lists of these rows' cells."""
        return 4 if self.streamed else 32

    @property
    def count(self) -> Any:
        """The number of rows in the whole data, without padding. Use it in place of `len(scores)`.

        It may be a traced number. For a streamed block it is how many rows the block stands for.
        """
        return self.height

    @property
    def drawn(self) -> int:
        """The number of rows to draw random starting values for.

        Each device draws them for the whole matrix and keeps its share with `own`, so the start
        does not depend on the number of devices. A streamed block draws only for its own height.
        """
        return self.height

    def own(self, values: Array) -> Array:
        """Take an array with `drawn` rows, and return the `height` rows that are in hand."""
        return values

    def only(self, values: Array, otherwise: float = 0) -> Array:
        """Return an array whose first axis is the rows in hand, its padding set to `otherwise`."""
        return values

    def total(self, sums: PyTree) -> PyTree:
        """Turn sums over the rows in hand into sums over all the rows of the data.

        `sums` is an array or a JAX tree of arrays, to which the padding must have added nothing.
        Devices add theirs together and all get the same result. A streamed block multiplies its own
        by the number of rows that each of its rows stands for.
        """
        return sums

    def sum(self, values: Array) -> Array:
        """Return the sum along the first axis over all the rows of the data, without padding."""
        return self.total(self.only(values).sum(axis=0))

    def min(self, values: Array) -> Array:
        """Return the minimum along the first axis over every device's rows, without padding."""
        return self.only(values, jnp.inf).min(axis=0)

    def key(self, key: PRNGKeyArray) -> PRNGKeyArray:
        """Return the key for random draws that belong to the rows in hand.

        Every device is given the same `key`, so that all draw the shared sites alike. Draws for
        rows must differ from one device or block to the next, and so take this key instead.
        """
        return key

    def log_gammas(
        self, key: PRNGKeyArray, by_row: list[Array], shared: list[Array]
    ) -> list[Array]:
        """Draw the logarithms of Gamma variables of rate 1, for the rows and for shared sites.

        Args:
            key: A key that is the same on every device.
            by_row: Arrays of Gamma shape parameters that belong to the rows in hand.
            shared: Arrays of shape parameters that are the same on every device. Their draws are
                then the same too.

        Returns:
            An array of draws for each array of `by_row`, and then one for each of `shared`.
        """
        return sample_log_gammas(key, *by_row, *shared) if by_row or shared else []

    def qr(self, values: Array) -> tuple[Array, Array]:
        """Return the QR decomposition of the matrix of which `values` holds the rows in hand.

        The first result is the rows of Q that are in hand, and the second is the whole of R. R's
        diagonal is made non-negative, so that the signs do not depend on how the rows are split.
        """
        basis, upper = self._qr(self.only(values))
        signs = jnp.where(jnp.diagonal(upper) < 0, -1, 1)
        return basis * signs, upper * signs[:, None]

    def _qr(self, values: Array) -> tuple[Array, Array]:
        return jnp.linalg.qr(values)


@dataclass(frozen=True)
class _Masked(Rows):
    """Rows that are followed by padding.

    Attributes:
        real: For each row in hand, whether it is one of the data's and not padding.
    """

    real: Any

    def only(self, values: Array, otherwise: float = 0) -> Array:
        real = self.real.reshape(-1, *[1] * (values.ndim - 1))
        return jnp.where(real, values, jnp.asarray(otherwise, values.dtype))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Padded(_Masked):
    """All the rows of the data, or all its columns, padded to a size that other data shares.

    Attributes:
        steps: The `steps` of `padded_length` for the data's lists of cells.
    """

    steps: int = field(metadata={"static": True})

    @property
    def _steps(self) -> int:
        return self.steps

    @property
    def count(self) -> Array:
        return self.real.sum().astype(float)


@dataclass(frozen=True)
class _Some(_Masked):
    """Some of the data's rows, followed by padding.

    Attributes:
        first: The position of the first row in the whole data. No other part has the same, so it is
            what gives this part its own random keys.
    """

    first: Any

    partial: ClassVar[bool] = True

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
    """One device's consecutive rows. The methods that communicate must run in `jax.shard_map`.

    Attributes:
        size: The number of rows in the whole data.
    """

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
        """Decompose each device's rows, and then the stack of all the devices' triangles."""
        basis, upper = jnp.linalg.qr(values)
        turn, joint = jnp.linalg.qr(lax.all_gather(upper, AXIS, tiled=True))
        own = lax.dynamic_slice_in_dim(turn, lax.axis_index(AXIS) * len(upper), len(upper))
        return matmul(basis, own), joint


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Batch(_Some):
    """A block of a stream, whose sums are scaled up to estimate those of the whole data.

    Attributes:
        weight: The number of the data's rows that each row of the block stands for.
    """

    weight: Any

    streamed: ClassVar[bool] = True

    @property
    def count(self) -> Array:
        return self.weight * self.real.sum()

    def total(self, sums: PyTree) -> PyTree:
        return jax.tree.map(lambda value: self.weight * value, sums)
