"""The leapfrog integrator of Hamiltonian moves whose masses are all 1."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax import lax
from jaxtyping import Array, Float, Int

Tree = TypeVar("Tree")


def leapfrog(
    forces: Callable[[Tree], Tree],
    positions: Tree,
    momenta: Tree,
    step: Float[Array, ""],
    leaps: Int[Array, ""] | int,
) -> tuple[Tree, Tree]:
    """Return the positions and the momenta after some leaps.

    The map keeps volumes and can be reversed, whichever function of the positions `forces` is. So
    the forces may be rough, as long as the move is accepted by the exact density.
    """

    def added(to: Tree, rates: Tree, time: Float[Array, ""]) -> Tree:
        return jax.tree.map(lambda value, rate: value + time * rate, to, rates)

    def leap(_: Int[Array, ""], state: tuple[Tree, Tree]) -> tuple[Tree, Tree]:
        halfway = added(*state, step / 2)
        momenta = added(state[1], forces(halfway), step)
        return added(halfway, momenta, step / 2), momenta

    return lax.fori_loop(0, leaps, leap, (positions, momenta))
