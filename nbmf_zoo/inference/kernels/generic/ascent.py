"""Gradient ascent on Optax, shared by `map` and `svi`."""

from abc import abstractmethod
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from nbmf_zoo.inference.base.contract import Optimiser
from nbmf_zoo.inference.kernels.generic.unconstrained import Unconstrained
from nbmf_zoo.models import Model

# The step size is halved by this many iterations, so that a noisy ascent comes to rest.
_HALVED_BY = 1000
_FACTORS_FIRST = 100


class AscentState(NamedTuple):
    parameters: Any
    adam: Any
    iteration: Int[Array, ""]


class Ascent(Unconstrained[AscentState], Optimiser[AscentState]):
    def __init__(
        self, model: Model, data: Any, *, learning_rate: float = 0.1, **settings: Any
    ) -> None:
        super().__init__(model, data, **settings)
        if not learning_rate > 0:
            raise ValueError(f"learning_rate must be positive, not {learning_rate}.")
        self.learning_rate = float(learning_rate)

    @abstractmethod
    def objective(self, parameters: Any, key: PRNGKeyArray) -> Float[Array, ""]:
        """The quantity to raise, or an unbiased estimate of it."""

    def begin_at(self, parameters: Any) -> AscentState:
        return AscentState(parameters, self._adam().init(parameters), jnp.zeros((), int))

    def step(self, key: PRNGKeyArray, state: AscentState) -> tuple[AscentState, Float[Array, ""]]:
        value, slope = jax.value_and_grad(self.objective)(state.parameters, key)
        slope = jax.tree.map_with_path(
            partial(_held_at_first, self.model.traits.factor_sites, state.iteration), slope
        )
        change, adam = self._adam().update(slope, state.adam)
        # Optax descends, so its update is subtracted.
        parameters = jax.tree.map(jnp.subtract, state.parameters, change)
        return AscentState(parameters, adam, state.iteration + 1), value

    def _adam(self) -> Any:
        import optax  # Slow to import, and most fits never need it.

        adam = optax.adam(lambda count: self.learning_rate / (1 + count / _HALVED_BY), b2=0.99)
        # One draw from far out in a tail must not end a run.
        return optax.apply_if_finite(adam, max_consecutive_errors=20)


def _held_at_first(
    factors: tuple[str, ...], count: Array, path: tuple[Any, ...], slope: Array
) -> Array:
    """Hyperparameters wait for the factors: fitted to a random start, they erase all signal."""
    return slope if path[-1].key in factors else slope * (count >= _FACTORS_FIRST)
