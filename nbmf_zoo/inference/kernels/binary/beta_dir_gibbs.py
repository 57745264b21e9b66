"""Collapsed Gibbs sampling for Beta-Dir (Algorithm 1)."""

from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, UInt32

from nbmf_zoo.core.sites import Sites
from nbmf_zoo.distributions import pick
from nbmf_zoo.encoded.components import NO_WEIGHT
from nbmf_zoo.encoded.dense import Dense
from nbmf_zoo.encoded.places import Grid
from nbmf_zoo.inference.base.collapsed import CollapsedSampler, factor_blocks
from nbmf_zoo.inference.base.contract import Kernel
from nbmf_zoo.inference.base.offers import Block, Bridge
from nbmf_zoo.inference.base.registry import register
from nbmf_zoo.inference.cpu.callback import (
    LANES,
    as_vectors,
    call_in_place,
    on_backend,
    sweep_seeds,
)
from nbmf_zoo.inference.kernels.binary.aspects import (
    AspectKernel,
    Counts,
    Priors,
    refuse_held_factors,
)
from nbmf_zoo.inference.kernels.binary.collapsed import CellCounts, sweep_counts
from nbmf_zoo.inference.kernels.binary.diagonals import from_diagonals, to_diagonals
from nbmf_zoo.inference.kernels.binary.dilution import TEMPERED_SWEEPS, dilution_bridge
from nbmf_zoo.inference.kernels.binary.em_start import EmStarted
from nbmf_zoo.inference.kernels.binary.resplit import resplit
from nbmf_zoo.inference.kernels.binary.responsibilities import count, draw_assignments
from nbmf_zoo.inference.kernels.binary.rows import RowGibbs
from nbmf_zoo.inference.updates.concentrations import sample_concentration
from nbmf_zoo.models import BetaDir, DirBeta

# In JAX, the rows and columns move after one sweep in this many.
_PERIOD = 4
# The sweeps of cooling, which take at most this share of the warm-up.
_COOLING, _COOLING_SHARE = 300, 0.6
# Data with more cells than this, counting its padding, is not cooled.
_MOST_COOLED = 50_000


class BetaDirState(NamedTuple):
    """Each cell's component (the paper's z), the counts of those, and the hyperparameters."""

    assignments: Int[Array, "rows columns"]
    counts: Counts
    priors: Priors


def _sweep_work(cells: float, lines: float, rank: int) -> float:
    """Return a sweep's cost. The moves visit only occupied components, seldom more than 30."""
    return 5e4 + cells * (20 + 1.5 * min(rank, 30))


@register(BetaDir, "collapsed_gibbs")
@register(DirBeta, "collapsed_gibbs")
class BetaDirGibbs(
    EmStarted[BetaDirState],
    CollapsedSampler[BetaDirState],
    sweep_work=_sweep_work,
    quick_options={"moves": False},
    # EM leaves the hyperparameters at their starting values, and they take hundreds of sweeps.
    settled_by_search=False,
):
    """The collapsed Gibbs sampler of `BetaDir` and `DirBeta`.

    A step draws each cell's component given all the others (Eq 25), and then updates the learned
    hyperparameters. Both factors are integrated out, and only `draw` makes them. So `fixed` may
    hold hyperparameters, but not a factor.

    With `moves`, the sweeps alternate with the moves between modes that the folder `moves` holds.
    Splits and merges are sequential, so the JAX backend makes only those of rows and columns.

    On small data the warm-up then begins by cooling, in which a learned alpha and beta keep their
    starting values. They would otherwise fall at once, and the sharp loadings that follow would
    freeze in whichever small components the start happened to have. Large data needs its small
    components, and its short chains could not regain those that cooling empties.
    """

    _pads = _pads_rank = True
    # The mean number, after each compiled sweep, of splits or merges, of moves of the rows and
    # columns, and of draws of the hyperparameters. Together they cost about as much as the sweep.
    chances: ClassVar[tuple[float, float, float]] = 2.0, 0.1, 0.15

    def __init__(
        self,
        model: BetaDir | DirBeta,
        data: Dense,
        *,
        moves: bool = True,
        fixed: Sites | None = None,
        backend: str = "auto",
    ) -> None:
        super().__init__(model, data, fixed=fixed, backend=backend)
        self.moves = bool(moves) and not self._components.padded
        self.cooling = np.zeros(1, np.int32)

    def adapting(self, warmup: int) -> Self:
        small = self.data.values.size <= _MOST_COOLED
        sweeps = min(_COOLING, int(_COOLING_SHARE * warmup)) if small else 0
        return self.replace(cooling=np.array([sweeps], np.int32))

    @classmethod
    def for_rows(cls) -> type[Kernel]:
        return RowGibbs

    def check_fixed(self) -> None:
        refuse_held_factors(self)

    def init(self, key: PRNGKeyArray, start: Sites) -> BetaDirState:
        scores, outcomes, priors = self.unpack(start)
        assignments = draw_assignments(key, self.cells, scores, outcomes)
        return BetaDirState(assignments, count(self.cells, assignments, self.model.rank), priors)

    def step(self, key: PRNGKeyArray, state: BetaDirState) -> BetaDirState:
        if not self.moves:
            return super().step(key, state)
        # A lone step does not know its number, so it must be one that comes after the cooling.
        return self.advance(key, state, _COOLING, _COOLING + 1)

    def advance(
        self, key: PRNGKeyArray, state: BetaDirState, begin: ArrayLike, end: ArrayLike
    ) -> BetaDirState:
        if not self.moves:
            return super().advance(key, state, begin, end)

        def in_jax(number: Int[Array, ""], state: BetaDirState) -> BetaDirState:
            sweep_key, hyper_key, own = jax.random.split(jax.random.fold_in(key, number), 3)
            held = state.priors.outcomes
            state = self.between_sweeps(hyper_key, self.jax_sweep(sweep_key, state))
            outcomes = jnp.where(number < self.cooling[0], held, state.priors.outcomes)
            state = state._replace(priors=state.priors._replace(outcomes=outcomes))
            return lax.cond(number % _PERIOD == 0, self.jax_lines, lambda _, s: s, own, state)

        return on_backend(
            self.backend,
            numba=lambda: self.numba_moves(sweep_seeds(key, begin, end), state),
            jax=lambda: lax.fori_loop(begin, end, in_jax, state),
        )

    def jax_lines(self, key: PRNGKeyArray, state: BetaDirState) -> BetaDirState:
        """Draw the factors, move them by `resplit`, and draw the cells' components afresh."""
        factor_key, move_key, cell_key = jax.random.split(key, 3)
        values, observed = self.data

        def chances(sites: Sites) -> Float[Array, "rows columns"]:
            mean = self.model.mean(sites, Grid())
            return jnp.where(observed, jnp.where(values == 1, mean, 1 - mean), 1)

        sites = self.draw(factor_key, state)
        hyper = sites | self.model.hyperparameters.given()
        return self.init(cell_key, resplit(move_key, sites, hyper, chances))

    def numba_moves(self, seeds: UInt32[Array, "4"], state: BetaDirState) -> BetaDirState:
        """Make sweeps with the moves between them, and draw the hyperparameters, in one call."""
        pairs = self.turn(self.model.hyperpriors())
        hyperpriors = [
            (pairs[name].concentration, pairs[name].rate) if name in self.learned else (0.0, 1.0)
            for name in ("beta", "alpha", "gamma")
        ]
        rows, outcomes = state.counts
        assignments, rows, outcomes, priors = call_in_place(
            f"{__package__}.moves.schedule",
            "sweeps_and_moves",
            (state.assignments, rows, jnp.swapaxes(outcomes, 0, 1), state.priors),
            self.cells,
            jnp.array(hyperpriors),
            jnp.array(self.chances),
            self.cooling,
            seeds,
        )
        return BetaDirState(assignments, Counts(rows, jnp.swapaxes(outcomes, 0, 1)), priors)

    def jax_sweep(self, key: PRNGKeyArray, state: BetaDirState) -> BetaDirState:
        """Draw each cell's component from Eq 25, a wrapped diagonal at a time."""
        cells, before = to_diagonals(self.cells), to_diagonals(state.assignments)
        priors = state.priors
        uniforms = jax.random.uniform(key, cells.shape)

        def one_hot(picks: Int[Array, " cells"]) -> Float[Array, "cells rank"]:
            return jax.nn.one_hot(picks, self.model.rank)

        def update(counts: CellCounts, carry: tuple, d: Int[Array, ""]) -> tuple[CellCounts, tuple]:
            after, old = carry
            others = counts.moved(cells[d], -old)
            new = pick(uniforms[d], others.weights(cells[d], priors))
            # Made a step ahead, the one-hot rows stay out of the arithmetic, which then vectorises.
            carry = after.at[d].set(new.astype(after.dtype)), one_hot(before[(d + 1) % len(cells)])
            return others.moved(cells[d], one_hot(new)), carry

        first = jnp.zeros_like(before), one_hot(before[0])
        counts, (after, _) = sweep_counts(update, state.counts, first)
        return BetaDirState(from_diagonals(after, self.cells.shape), counts, priors)

    def numba_sweeps(self, seeds: UInt32[Array, "4"], state: BetaDirState) -> BetaDirState:
        if self.model.rank <= LANES:
            return self._vector_sweeps(seeds, state)
        # With the components first, a row's few are each read in one run through memory.
        changed = state.assignments, state.counts.rows, jnp.swapaxes(state.counts.outcomes, 0, 1)
        assignments, rows, outcomes = call_in_place(
            f"{__package__}.beta_dir_sweep", "sweeps", changed, self.cells, *state.priors, seeds
        )
        return BetaDirState(assignments, Counts(rows, jnp.swapaxes(outcomes, 0, 1)), state.priors)

    def _vector_sweeps(self, seeds: UInt32[Array, "4"], state: BetaDirState) -> BetaDirState:
        """Run the sweeps for a rank that fits one vector, padding the components to `LANES`."""
        rank, counts, priors = self.model.rank, state.counts, state.priors
        changed = state.assignments, as_vectors(counts.rows), as_vectors(counts.outcomes.mT)
        # The spare lanes get no weight from gamma, and a Beta prior of 1 keeps them from 0 / 0.
        gamma = self._components.only(priors.rows)
        read = self.cells, as_vectors(gamma), as_vectors(priors.outcomes.T, 1), seeds
        assignments, rows, outcomes = call_in_place(
            f"{__package__}.vector_sweeps", "beta_dir", changed, *read
        )
        counts = Counts(rows[:, :rank], outcomes[:, :rank].reshape(-1, 2, rank).mT)
        return BetaDirState(assignments, counts, priors)

    @property
    def only_sweeps(self) -> bool:
        return not self.learned

    def between_sweeps(self, key: PRNGKeyArray, state: BetaDirState) -> BetaDirState:
        return state._replace(priors=drawn_priors(self, key, state.counts, state.priors))

    def draw(self, key: PRNGKeyArray, state: BetaDirState) -> Sites:
        return self.fixed | self.draw_factors(key, state.counts, state.priors)

    def blocks(self) -> tuple[Block, ...]:
        return factor_blocks(
            self.draw, self._log_densities, "scores" if self.transposed else "loadings"
        )

    def bridge(self) -> Bridge:
        return dilution_bridge(self)

    def tempering(self) -> Bridge:
        return dilution_bridge(self, sweeps=TEMPERED_SWEEPS)

    def _log_densities(self, state: BetaDirState, sites: Sites) -> Sites:
        """Return the factors' log densities given the assignments (Eqs 26 and 27).

        The Dirichlet factor has a value for each line, and the Beta factor for each component.
        """
        sites = self.turn(sites)
        zeros, ones = jnp.unstack(state.counts.outcomes + state.priors.outcomes, axis=-1)
        scores = dist.Dirichlet(state.counts.rows + state.priors.rows).log_prob(sites["scores"])
        loadings = dist.Beta(ones, zeros).log_prob(sites["loadings"].T)
        return self.turn({"scores": scores, "loadings": loadings.sum(axis=0)})


def drawn_priors(kernel: AspectKernel, key: PRNGKeyArray, counts: Counts, priors: Priors) -> Priors:
    """Return the priors after Metropolis steps on the learned ones, with no factor given."""
    (row_key, outcome_key), (rows, outcomes) = jax.random.split(key), priors
    if "gamma" in kernel.learned:
        rows = sample_concentration(row_key, rows, counts.rows, kernel.row_hyperprior)
        rows = kernel._components.only(rows, NO_WEIGHT)
    if kernel.learned - {"gamma"}:
        outcomes = sample_concentration(
            outcome_key, outcomes, counts.outcomes, *kernel.outcome_hyperprior
        )
    return Priors(rows, outcomes)
