"""NumPyro's No-U-Turn sampler, under the same driver as every other sampler."""

from collections.abc import Callable
from typing import Self, Unpack

from jaxtyping import Array, PRNGKeyArray, Shaped
from numpyro.infer import NUTS
from numpyro.infer.hmc import HMCState

from nbmf_zoo.core.sites import Sites
from nbmf_zoo.inference.base.contract import Encoded, KernelSettings, Sampler, usual_sweep_work
from nbmf_zoo.inference.base.offers import Bridge
from nbmf_zoo.inference.base.registry import register
from nbmf_zoo.inference.kernels.generic.hamiltonian import hamiltonian_bridge
from nbmf_zoo.inference.kernels.generic.unconstrained import Unconstrained
from nbmf_zoo.models import Model


def _sweep_work(cells: float, lines: float, rank: int) -> float:
    """Return the cost of a trajectory, which takes many passes over the data."""
    return 50 * usual_sweep_work(cells, lines, rank)


@register(Model, "nuts")
class Nuts(Unconstrained[HMCState], Sampler[HMCState], sweep_work=_sweep_work):
    """Each step is one NUTS trajectory over all the free sites, in unconstrained space.

    Attributes:
        target_accept_prob: The acceptance rate to which the step size is tuned.
        max_tree_depth: The greatest number of times that a trajectory is doubled.
        warmup: The number of steps during which the step size and the mass matrix are tuned.
    """

    def __init__(
        self,
        model: Model,
        data: Encoded,
        *,
        target_accept_prob: float = 0.8,
        max_tree_depth: int = 10,
        **settings: Unpack[KernelSettings],
    ) -> None:
        super().__init__(model, data, **settings)
        if not 0 < target_accept_prob < 1:
            raise ValueError(f"target_accept_prob must lie in (0, 1), not {target_accept_prob}.")
        self.target_accept_prob = target_accept_prob
        self.max_tree_depth = max_tree_depth
        self.warmup = 0

    def adapting(self, warmup: int) -> Self:
        return self.replace(warmup=warmup)

    def init(self, key: PRNGKeyArray, start: Sites) -> HMCState:
        return self._nuts(key, self.unconstrain(start))[1]

    def step(self, key: PRNGKeyArray, state: HMCState) -> HMCState:
        # NumPyro sets its sampler up inside `init`. The compiler drops the unused first state.
        nuts, _ = self._nuts(key, state.z)
        return nuts.sample(state._replace(rng_key=key), (), {})

    def draw(self, key: PRNGKeyArray, state: HMCState) -> Sites:
        return self.constrain(state.z)

    def diagnostics(self, state: HMCState) -> dict[str, Shaped[Array, ""]]:
        return {
            "diverging": state.diverging,
            "energy": state.energy,
            "acceptance_rate": state.accept_prob,
            "n_steps": state.num_steps,
        }

    def bridge(self) -> Bridge:
        return hamiltonian_bridge(self)

    def _nuts(
        self, key: PRNGKeyArray, position: Sites, whole: Callable[[Sites], Sites] = dict
    ) -> tuple[NUTS, HMCState]:
        """Return NumPyro's sampler for the sites in `position`, and its first state there.

        `whole` completes a position with the sites that NUTS is not to move.
        """
        nuts = NUTS(
            potential_fn=lambda position: -self.log_density(whole(position)),
            target_accept_prob=self.target_accept_prob,
            max_tree_depth=self.max_tree_depth,
        )
        return nuts, nuts.init(key, self.warmup, position)
