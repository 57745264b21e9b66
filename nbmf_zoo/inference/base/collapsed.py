"""The base of collapsed Gibbs samplers whose sweep is written both in JAX and in Numba."""

from abc import abstractmethod
from collections.abc import Callable

import jax
from jax import lax
from jaxtyping import Array, ArrayLike, PRNGKeyArray, UInt32

from nbmf_zoo.core.sites import Sites
from nbmf_zoo.inference.base.contract import Sampler, State
from nbmf_zoo.inference.base.offers import Block
from nbmf_zoo.inference.cpu.callback import BACKENDS, on_backend, sweep_seeds


class CollapsedSampler(Sampler[State], backends=BACKENDS, tempered_cost=16):
    """A Gibbs sampler over the assignments to components, with the factors integrated out.

    A step is one sweep over the assignments, on the chosen backend, followed by `between_sweeps`
    unless `only_sweeps` says that there is nothing else to update.
    """

    @abstractmethod
    def jax_sweep(self, key: PRNGKeyArray, state: State) -> State:
        """Draw each assignment once from its conditional, in JAX, and return the new state."""

    @abstractmethod
    def numba_sweeps(self, seeds: UInt32[Array, " 4"], state: State) -> State:
        """Make several sweeps in one call to Numba, and return the new state.

        `seeds` comes from `sweep_seeds`: two words of seed, and the range of the sweeps' numbers.
        """

    @property
    @abstractmethod
    def only_sweeps(self) -> bool:
        """Whether `between_sweeps` has nothing to do, so that many sweeps can share one call."""

    @abstractmethod
    def between_sweeps(self, key: PRNGKeyArray, state: State) -> State:
        """Return the state after updating all but the assignments, such as hyperparameters."""

    def step(self, key: PRNGKeyArray, state: State) -> State:
        sweep_key, key = jax.random.split(key)
        state = self._sweeps(sweep_key, state, 0, 1)
        return state if self.only_sweeps else self.between_sweeps(key, state)

    def advance(self, key: PRNGKeyArray, state: State, begin: ArrayLike, end: ArrayLike) -> State:
        if self.only_sweeps:
            # A call into Numba costs as much as a small sweep, so one call makes them all.
            return self._sweeps(key, state, begin, end)
        return super().advance(key, state, begin, end)

    def _sweeps(self, key: PRNGKeyArray, state: State, begin: ArrayLike, end: ArrayLike) -> State:
        def one(number: Array, state: State) -> State:
            return self.jax_sweep(jax.random.fold_in(key, number), state)

        return on_backend(
            self.backend,
            numba=lambda: self.numba_sweeps(sweep_seeds(key, begin, end), state),
            jax=lambda: lax.fori_loop(begin, end, one, state),
        )


def factor_blocks(
    draw: Callable[[PRNGKeyArray, State], Sites],
    log_densities: Callable[[State, Sites], Sites],
    by_component: str | None,
) -> tuple[Block, ...]:
    """Return a Gibbs block for each factor, where the two are independent given the assignments.

    Args:
        draw: A function `(key, state)` that draws both factors given the assignments.
        log_densities: A function `(state, sites)` that returns each factor's conditional log
            density, by name.
        by_component: The factor whose components are independent too, if there is one. Its entry in
            `log_densities` has a value for each component, and its block comes first.
    """

    def block(name: str) -> Block:
        def log_density(state: State, sites: Sites, k: Array) -> Array:
            logs = log_densities(state, sites)[name]
            return logs[k] if name == by_component else logs.sum()

        return Block(
            (name,),
            lambda key, state, k: {name: draw(key, state)[name]},
            log_density,
            name == by_component,
        )

    return tuple(map(block, sorted(("loadings", "scores"), key=lambda name: name != by_component)))
