"""Gradient ascent on Optax, shared by `map` and `svi`."""

from abc import abstractmethod
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, Unpack

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from nbmf_zoo.inference.base.contract import Encoded, KernelSettings, Optimiser
from nbmf_zoo.inference.kernels.generic.unconstrained import Unconstrained
from nbmf_zoo.models import Model

if TYPE_CHECKING:
    import optax

# The step size falls, to a half after this many iterations, so that a noisy ascent settles.
_HALVED_BY = 1000
# For this many iterations only the factors move.
_FACTORS_FIRST = 100


class AscentState(NamedTuple):
    """The parameters that are being optimised, Optax's state, and the count of iterations made."""

    parameters: PyTree
    adam: PyTree
    iteration: Int[Array, ""]


class Ascent(Unconstrained[AscentState], Optimiser[AscentState]):
    """The base of optimisers whose step is one Adam update up the gradient of `objective`.

    Attributes:
        learning_rate: Adam's first step size. After n updates it is divided by 1 + n / 1000.
    """

    def __init__(
        self,
        model: Model,
        data: Encoded,
        *,
        learning_rate: float = 0.1,
        **settings: Unpack[KernelSettings],
    ) -> None:
        super().__init__(model, data, **settings)
        if not learning_rate > 0:
            raise ValueError(f"learning_rate must be positive, not {learning_rate}.")
        self.learning_rate = float(learning_rate)

    @abstractmethod
    def objective(self, parameters: PyTree, key: PRNGKeyArray) -> Float[Array, ""]:
        """Return the quantity to raise, or an unbiased estimate of it."""

    def begin_at(self, parameters: PyTree) -> AscentState:
        """Return the first state, for parameters that are held in dictionaries by site name."""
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

    def _adam(self) -> "optax.GradientTransformation":
        import optax  # Slow to import, and most fits never need it.

        adam = optax.adam(lambda count: self.learning_rate / (1 + count / _HALVED_BY), b2=0.99)
        # One draw from far out in a tail must not end a run.
        return optax.apply_if_finite(adam, max_consecutive_errors=20)


def _held_at_first(
    factors: tuple[str, ...],
    count: Int[Array, ""],
    path: tuple[jax.tree_util.DictKey, ...],
    slope: Float[Array, "*site"],
) -> Float[Array, "*site"]:
    """Return a site's gradient, or zeros during the first iterations unless the site is a factor.

    Hyperparameters must wait for the factors: fitted to a random start, they erase all signal. The
    last entry of `path` names the site.
    """
    return slope if path[-1].key in factors else slope * (count >= _FACTORS_FIRST)
