"""The shape of a collapsed Gibbs sampler whose sweep exists in JAX and in Numba."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import jax
from jax import lax
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from nbmf_zoo.core.sites import Sites
from nbmf_zoo.inference.base.contract import Block, Sampler, State
from nbmf_zoo.inference.cpu.callback import BACKENDS, on_backend, sweep_seeds


class CollapsedSampler(Sampler[State]):
    """A step is a sweep over the assignments and then, if there is any, an update of the rest."""

    backends: ClassVar[tuple[str, ...]] = BACKENDS

    @abstractmethod
    def jax_sweep(self, key: PRNGKeyArray, state: State) -> State:
        """Draw each assignment once."""

    @abstractmethod
    def numba_sweeps(self, seeds: Array, state: State) -> State:
        """The same, for the range of sweeps in `seeds`."""

    @property
    @abstractmethod
    def only_sweeps(self) -> bool:
        """Whether `between_sweeps` has nothing to do."""

    @abstractmethod
    def between_sweeps(self, key: PRNGKeyArray, state: State) -> State:
        """Update what is not an assignment, such as learned hyperparameters."""

    def step(self, key: PRNGKeyArray, state: State) -> State:
        sweep_key, key = jax.random.split(key)
        state = self._sweeps(sweep_key, state, 0, 1)
        return state if self.only_sweeps else self.between_sweeps(key, state)

    def advance(self, key: PRNGKeyArray, state: State, begin: ArrayLike, end: ArrayLike) -> State:
        if self.only_sweeps:
            # A call into Numba costs as much as a small sweep, so one call makes them all.
            return self._sweeps(key, state, begin, end)
        return super().advance(key, state, begin, end)

    def _sweeps(self, key: PRNGKeyArray, state: State, begin: Any, end: Any) -> State:
        def one(number: Array, state: State) -> State:
            return self.jax_sweep(jax.random.fold_in(key, number), state)

        return on_backend(
            self.backend,
            numba=lambda: self.numba_sweeps(sweep_seeds(key, begin, end), state),
            jax=lambda: lax.fori_loop(begin, end, one, state),
        )


def factor_blocks(
    draw: Callable[[PRNGKeyArray, Any], Sites],
    log_densities: Callable[[Any, Sites], Sites],
    by_component: str | None,
) -> tuple[Block, ...]:
    """A block for each factor, where the two are independent given the assignments.

    If the components of one factor are independent too, `by_component` names it, and its entry in
    `log_densities` has one value for each.
    """

    def block(name: str) -> Block:
        def log_density(state: Any, sites: Sites, k: Array) -> Array:
            logs = log_densities(state, sites)[name]
            return logs[k] if name == by_component else logs.sum()

        return Block(
            (name,),
            lambda key, state, k: {name: draw(key, state)[name]},
            log_density,
            name == by_component,
        )

    return tuple(map(block, sorted(("loadings", "scores"), key=lambda name: name != by_component)))
