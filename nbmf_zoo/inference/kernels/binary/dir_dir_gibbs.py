"""Collapsed Gibbs sampling for Dir-Dir (Algorithm 2).

For each cell, its row picks a component and so does its column. The cell is a one if the two picks
agree. The two picks of a zero are drawn together here. Drawn in turn, as in Eqs 60 and 61, they
could never move at rank 2.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import lax
from jaxtyping import Array, Float, Int, Int8, PRNGKeyArray, UInt32

from nbmf_zoo.core.precision import matmul
from nbmf_zoo.core.sites import Sites
from nbmf_zoo.distributions import category_type, normalised, pick, sample_log_gammas
from nbmf_zoo.encoded.components import NO_WEIGHT
from nbmf_zoo.encoded.dense import Dense
from nbmf_zoo.inference.base.collapsed import CollapsedSampler, factor_blocks
from nbmf_zoo.inference.base.contract import Kernel
from nbmf_zoo.inference.base.offers import Block, Bridge
from nbmf_zoo.inference.base.registry import register
from nbmf_zoo.inference.base.row_kernel import RowKernel
from nbmf_zoo.inference.cpu.callback import LANES, as_vectors, call_in_place
from nbmf_zoo.inference.kernels.binary.aspects import (
    MISSING,
    cell_codes,
    log_likelihood,
    refuse_held_factors,
)
from nbmf_zoo.inference.kernels.binary.diagonals import from_diagonals, scan_diagonals, to_diagonals
from nbmf_zoo.inference.kernels.binary.dilution import TEMPERED_SWEEPS, dilution_bridge
from nbmf_zoo.inference.kernels.binary.em_start import dir_dir_start
from nbmf_zoo.inference.kernels.binary.responsibilities import (
    count_along_rows,
    rows_at_once,
    smallest_weight,
)
from nbmf_zoo.inference.kernels.binary.rows import RowGibbs
from nbmf_zoo.inference.updates.concentrations import sample_concentration
from nbmf_zoo.models import DirDir


class DirDirState(NamedTuple):
    """Both picks of every cell, their counts, and the two concentrations.

    Attributes:
        row_picks: The component that each cell's row picks for it, which is the paper's z.
        column_picks: The component that its column picks, which is c.
        rows: The counts of `row_picks` in each row, over its observed cells, which are L.
        columns: The counts of `column_picks` in each column, which are Q.
        gamma: The Dirichlet concentration of the rows.
        eta: The Dirichlet concentration of the columns.
    """

    row_picks: Int[Array, "rows columns"]
    column_picks: Int[Array, "rows columns"]
    rows: Float[Array, "rows rank"]
    columns: Float[Array, "columns rank"]
    gamma: Float[Array, " rank"]
    eta: Float[Array, " rank"]


def draw_picks(
    uniforms: Float[Array, "cells 2"],
    values: Int8[Array, " cells"],
    of_row: Float[Array, "... rank"],
    of_column: Float[Array, "cells rank"],
) -> Int[Array, "cells 2"]:
    """Draw the two picks of each cell, which agree for a one (Eq 59) and differ for a zero.

    Among the pairs allowed, (z, c) has a probability proportional to `of_row[z] * of_column[c]`.
    `of_row` is a single vector if all the cells lie in one row.
    """
    rank = of_column.shape[-1]
    # The other components' weights are added up, since subtracting a dominant one from the total
    # would leave only rounding error.
    of_the_rest = matmul(of_column, 1 - jnp.eye(rank))
    z = pick(uniforms[:, 0], of_row * jnp.where(values[:, None] == 0, of_the_rest, of_column))
    c = pick(uniforms[:, 1], jnp.where(jnp.arange(rank) == z[:, None], 0, of_column))
    return jnp.stack([z, jnp.where(values == 0, c, z)], axis=-1).astype(category_type(rank))


@register(DirDir, "collapsed_gibbs")
class DirDirGibbs(RowKernel[DirDirState], CollapsedSampler[DirDirState]):
    """The collapsed Gibbs sampler of `DirDir`.

    A step draws each cell's two picks given all the others, and then makes a Metropolis update of
    each learned concentration. Both factors are integrated out, and only `draw` makes them. So
    `fixed` may hold a concentration, but not a factor.
    """

    _pads = _pads_rank = True

    def __init__(
        self, model: DirDir, data: Dense, *, fixed: Sites | None = None, backend: str = "auto"
    ) -> None:
        super().__init__(model, data, fixed=fixed, backend=backend)
        refuse_held_factors(self)

    @classmethod
    def for_rows(cls) -> type[Kernel]:
        return RowGibbs

    def log_likelihood(self, sites: Sites) -> Float[Array, ""]:
        return log_likelihood(self.data, sites)

    def random_start(self, key: PRNGKeyArray) -> Sites:
        """Return even factors, under which the cells pick their components at random."""
        rank, (rows, columns) = self.model.rank, self.data.shape
        return {
            "scores": jnp.full((rows, rank), 1 / rank),
            "loadings": jnp.full((rank, columns), 1 / rank),
            **self.model.hyperparameters.prior_means(),
        }

    def start(self, key: PRNGKeyArray) -> Sites:
        """Return an EM fit. From a random start, all rows sometimes get stuck in one component."""
        factors = dir_dir_start(key, cell_codes(self.data), self._components)
        return {**factors, **self.model.hyperparameters.prior_means()}

    def init(self, key: PRNGKeyArray, start: Sites) -> DirDirState:
        sites, cells, rank = start | self.known, cell_codes(self.data), self.model.rank
        floor, only = smallest_weight(sites["scores"]), self._components.only
        scores, words = (
            only(jnp.maximum(f, floor)) for f in (sites["scores"], sites["loadings"].T)
        )
        uniforms = jax.random.uniform(key, (*cells.shape, 2))
        picks = lax.map(
            lambda row: draw_picks(row[0], row[1], row[2], words),
            (uniforms, cells, scores),
            batch_size=rows_at_once(cells, rank),
        )
        z, c = jnp.unstack(picks, axis=-1)
        rows = count_along_rows(z, cells != MISSING, rank)
        columns = count_along_rows(c.T, cells.T != MISSING, rank)
        return DirDirState(
            z, c, rows, columns, *(only(sites[n], NO_WEIGHT) for n in ("gamma", "eta"))
        )

    def jax_sweep(self, key: PRNGKeyArray, state: DirDirState) -> DirDirState:
        """Draw each cell's two picks, a wrapped diagonal at a time."""
        cells = to_diagonals(cell_codes(self.data))
        before = jnp.stack([to_diagonals(picks) for picks in state[:2]], axis=-1)
        uniforms = jax.random.uniform(key, before.shape)

        def tally(picks: Int[Array, "long cells 2"], d: Int[Array, ""]) -> list[Array]:
            counted = (cells[d] != MISSING)[:, None]
            return [counted * jax.nn.one_hot(picks[d, :, i], self.model.rank) for i in range(2)]

        def update(
            rows: Float[Array, "cells rank"],
            columns: Float[Array, "cells rank"],
            after: Int[Array, "long cells 2"],
            d: Int[Array, ""],
        ) -> tuple:
            old_z, old_c = tally(before, d)
            rows, columns = rows - old_z, columns - old_c
            picks = draw_picks(uniforms[d], cells[d], rows + state.gamma, columns + state.eta)
            after = after.at[d].set(picks)
            new_z, new_c = tally(after, d)
            return rows + new_z, columns + new_c, after

        *counts, after = scan_diagonals(update, state.rows, state.columns, jnp.zeros_like(before))
        z, c = (from_diagonals(after[..., i], self.data.shape) for i in range(2))
        return DirDirState(z, c, counts[0], counts[1], state.gamma, state.eta)

    def numba_sweeps(self, seeds: UInt32[Array, "4"], state: DirDirState) -> DirDirState:
        rank, cells = self.model.rank, cell_codes(self.data)
        module, name = "dir_dir_sweep", "sweeps"
        by_component = [*map(self._components.only, state[2:])]
        if rank <= LANES:
            module, name = "vector_sweeps", "dir_dir"
            by_component = [*map(as_vectors, by_component)]
        changed, read = (*state[:2], *by_component[:2]), (cells, *by_component[2:], seeds)
        z, c, rows, columns = call_in_place(f"{__package__}.{module}", name, changed, *read)
        return DirDirState(z, c, rows[:, :rank], columns[:, :rank], state.gamma, state.eta)

    @property
    def only_sweeps(self) -> bool:
        return not self._learned

    def between_sweeps(self, key: PRNGKeyArray, state: DirDirState) -> DirDirState:
        counts, hyperpriors = {"gamma": state.rows, "eta": state.columns}, self.model.hyperpriors()
        drawn = {
            name: sample_concentration(k, getattr(state, name), counts[name], hyperpriors[name])
            for name, k in zip(self._learned, jax.random.split(key), strict=False)
        }
        return state._replace(**{n: self._components.only(v, NO_WEIGHT) for n, v in drawn.items()})

    def draw(self, key: PRNGKeyArray, state: DirDirState) -> Sites:
        learned = {name: getattr(state, name) for name in self._learned}
        return {**self.fixed, **self._draw_factors(key, state), **learned}

    def blocks(self) -> tuple[Block, ...]:
        return factor_blocks(self._draw_factors, self._log_densities, None)

    def bridge(self) -> Bridge:
        return dilution_bridge(self)

    def tempering(self) -> Bridge:
        return dilution_bridge(self, sweeps=TEMPERED_SWEEPS)

    @property
    def _learned(self) -> list[str]:
        return [name for name in ("gamma", "eta") if name not in self.known]

    def _draw_factors(self, key: PRNGKeyArray, state: DirDirState) -> Sites:
        """Draw both factors given the picks (Eqs 62 and 63)."""
        rows, columns = sample_log_gammas(key, state.rows + state.gamma, state.columns + state.eta)
        return {"scores": normalised(rows), "loadings": normalised(columns).T}

    def _log_densities(self, state: DirDirState, sites: Sites) -> Sites:
        """Return the log densities of each row's scores and column's loadings, given the picks."""
        rows = dist.Dirichlet(state.rows + state.gamma).log_prob(sites["scores"])
        columns = dist.Dirichlet(state.columns + state.eta).log_prob(sites["loadings"].T)
        return {"scores": rows, "loadings": columns}
