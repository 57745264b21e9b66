"""The components that a kernel works on, of which the last may be padding."""

from dataclasses import dataclass

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool

# The concentration of a component of padding, under which it gets no share of any cell.
# A Numba sweep in float32 must be given zero instead, since rounding can select any other weight.
NO_WEIGHT = 1e-20


@dataclass(frozen=True)
class Components:
    """Tells a model's own components from those that were added so that ranks share a program.

    Attributes:
        width: The length of the arrays along their axis of components.
        used: How many of those are the model's own, as a traced number, or `None` for all.
    """

    width: int
    used: ArrayLike | None = None

    @property
    def padded(self) -> bool:
        return self.used is not None

    @property
    def count(self) -> ArrayLike:
        """The model's own rank, as a float."""
        return float(self.width) if self.used is None else self.used

    @property
    def real(self) -> Bool[Array, " rank"]:
        """Whether each component is one of the model's own."""
        return jnp.arange(self.width) < self.count

    def among(self, length: int) -> Bool[Array, " length"]:
        """Return `real` for vectors in which other entries, all real, follow the components."""
        return jnp.pad(self.real, (0, length - self.width), constant_values=True)

    def only(self, values: Array, otherwise: ArrayLike = 0) -> Array:
        """Return an array whose last axis is the components, its padding set to `otherwise`."""
        return jnp.where(self.real, values, otherwise) if self.padded else values
