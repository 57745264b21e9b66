"""The leapfrog integrator of Hamiltonian moves whose momenta are standard normal."""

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
    step: Tree | Float[Array, ""],
    leaps: Int[Array, ""] | int,
) -> tuple[Tree, Tree]:
    """Return the positions and the momenta after some leaps.

    The map keeps volumes and can be reversed, whichever function of the positions `forces` is. So
    the forces may be rough, as long as the move is accepted by the exact density. `step` is one
    size for all, or a tree of sizes like the positions.
    """

    steps = jax.tree.broadcast(step, positions)

    def added(to: Tree, rates: Tree, share: float) -> Tree:
        return jax.tree.map(lambda value, rate, time: value + share * time * rate, to, rates, steps)

    def leap(_: Int[Array, ""], state: tuple[Tree, Tree]) -> tuple[Tree, Tree]:
        halfway = added(*state, 0.5)
        momenta = added(state[1], forces(halfway), 1)
        return added(halfway, momenta, 0.5), momenta

    return lax.fori_loop(0, leaps, leap, (positions, momenta))
