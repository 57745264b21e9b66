"""Collapsed variational Bayes at order zero (Eq 36). With gamma = 1 it is the paper's c-bICA."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from nbmf_zoo.core.sites import Sites
from nbmf_zoo.inference.base.contract import Kernel, Optimiser, usual_working_bytes
from nbmf_zoo.inference.base.registry import register
from nbmf_zoo.inference.kernels.binary.aspects import (
    MISSING,
    Counts,
    Priors,
    refuse_held_factors,
    shares,
)
from nbmf_zoo.inference.kernels.binary.beta_dir_gibbs import BetaDirGibbs, BetaDirState
from nbmf_zoo.inference.kernels.binary.collapsed import CellCounts, sweep_counts
from nbmf_zoo.inference.kernels.binary.diagonals import to_diagonals
from nbmf_zoo.inference.kernels.binary.em_start import EmStarted
from nbmf_zoo.inference.kernels.binary.responsibilities import expect
from nbmf_zoo.inference.kernels.binary.rows import RowCvb0
from nbmf_zoo.models import BetaDir, DirBeta, Model

_EM_RUNS = 8
_PILOT_SWEEPS = 200
_PILOT_AVERAGED = 20


class Cvb0State(NamedTuple):
    """The approximation q(z) to the cells' components, with both factors integrated out.

    Attributes:
        responsibilities: Each cell's shares of the components, laid out by `to_diagonals`.
        counts: The expected counts under those shares.
        priors: The hyperparameters, which no step changes.
    """

    responsibilities: Float[Array, "long short rank"]
    counts: Counts
    priors: Priors


def _working_bytes(cells: float, lines: float, rank: int) -> float:
    """Return the usual memory, plus that of each cell's probabilities over the components."""
    return usual_working_bytes(cells, lines, rank) + 8 * cells * rank


@register(BetaDir, "cvb0")
@register(DirBeta, "cvb0")
class Cvb0(EmStarted[Cvb0State], Optimiser[Cvb0State], working_bytes=_working_bytes):
    """A step sets each cell's shares of the components from the other cells' expected counts.

    The objective is the sum of the log probability of each cell given those counts. It is no bound
    and may fall. The state holds rows × columns × rank numbers.

    No step refills a component that has emptied. From the paper's random start one is often lost
    for good in the first sweeps, so by default a run starts from EM.

    Hyperparameters that are left out are fitted first, by a short Gibbs run, and then held.
    Expected counts vary less than real ones, so gamma would grow without end if it were fitted to
    them. `fixed` may hold hyperparameters, but not a factor, since both are integrated out.
    """

    max_iter: ClassVar[int] = 1000
    tol: ClassVar[float] = 1e-5

    @classmethod
    def predicts_from_means(cls, model: Model) -> bool:
        return True

    @classmethod
    def for_rows(cls) -> type[Kernel]:
        return RowCvb0

    def check_fixed(self) -> None:
        refuse_held_factors(self)

    def start(self, key: PRNGKeyArray) -> Sites:
        """Return the likeliest of several EM fits, each of which costs only a few iterations."""
        fits = lax.map(super().start, jax.random.split(key, _EM_RUNS))
        best = lax.map(lambda sites: expect(self, *self.unpack(sites)[:2])[1], fits).argmax()
        return {name: values[best] for name, values in fits.items()}

    def init(self, key: PRNGKeyArray, start: Sites) -> Cvb0State:
        gibbs = BetaDirGibbs(self.model, self.data, fixed=self.fixed, backend=self.backend)
        start_key, pilot_key = jax.random.split(key)
        state = gibbs.init(start_key, start)
        if self.learned:
            state = _pilot(gibbs, pilot_key, state)
        responsibilities = jax.nn.one_hot(to_diagonals(state.assignments), self.model.rank)
        return Cvb0State(responsibilities, state.counts, state.priors)

    def step(self, key: PRNGKeyArray, state: Cvb0State) -> tuple[Cvb0State, Float[Array, ""]]:
        cells, priors = to_diagonals(self.cells), state.priors

        def update(counts: CellCounts, carry: tuple, d: Int[Array, ""]) -> tuple[CellCounts, tuple]:
            responsibilities, old, objective = carry
            others = counts.moved(cells[d], -old)
            weights = others.weights(cells[d], priors)
            probability = weights.sum(axis=1) / (others.row + priors.rows).sum(axis=1)
            objective += jnp.log(jnp.where(cells[d] == MISSING, 1, probability))
            responsibilities = responsibilities.at[d].set(shares(weights))
            # Both reads follow the write, or XLA would copy the whole array for each diagonal.
            new, following = responsibilities[d], responsibilities[(d + 1) % len(cells)]
            return others.moved(cells[d], new), (responsibilities, following, objective)

        first = (state.responsibilities, state.responsibilities[0], jnp.zeros(cells.shape[1]))
        counts, (responsibilities, _, objective) = sweep_counts(update, state.counts, first)
        return Cvb0State(responsibilities, counts, priors), objective.sum()

    def estimate(self, state: Cvb0State) -> Sites:
        return self.mean_factors(state.counts, state.priors)

    def draw(self, key: PRNGKeyArray, state: Cvb0State) -> Sites:
        """Draw the factors given the expected counts (Eqs 37 and 38)."""
        return self.draw_factors(key, state.counts, state.priors)


def _pilot(gibbs: BetaDirGibbs, key: PRNGKeyArray, state: BetaDirState) -> BetaDirState:
    """Return the state after a short Gibbs run, with the priors averaged over its last sweeps."""

    def sweep(state: BetaDirState, key: PRNGKeyArray) -> tuple[BetaDirState, Priors]:
        state = gibbs.step(key, state)
        return state, state.priors

    state, history = lax.scan(sweep, state, jax.random.split(key, _PILOT_SWEEPS))
    return state._replace(priors=Priors(*(h[-_PILOT_AVERAGED:].mean(axis=0) for h in history)))
