"""Collapsed Gibbs sampling for Dir-Dir (Algorithm 2).

The two picks of a zero cell are drawn together. Drawn in turn, as in Eqs 60 and 61, they could
never move at rank 2.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import lax
from jaxtyping import Array, Float, Int, Int8, PRNGKeyArray

from nbmf_zoo.core.precision import matmul
from nbmf_zoo.core.sites import Sites
from nbmf_zoo.distributions import category_type, normalised, pick, sample_log_gammas
from nbmf_zoo.inference.base.collapsed import CollapsedSampler, factor_blocks
from nbmf_zoo.inference.base.contract import Block, Bridge, Kernel
from nbmf_zoo.inference.base.registry import register
from nbmf_zoo.inference.cpu.callback import LANES, as_vectors, call_in_place
from nbmf_zoo.inference.kernels.binary.aspects import MISSING, cell_codes
from nbmf_zoo.inference.kernels.binary.diagonals import from_diagonals, scan_diagonals, to_diagonals
from nbmf_zoo.inference.kernels.binary.dilution import dilution_bridge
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
    """The paper's z, c, L and Q, and the two concentrations."""

    row_picks: Int[Array, "rows columns"]
    column_picks: Int[Array, "rows columns"]
    rows: Float[Array, "rows rank"]
    columns: Float[Array, "columns rank"]
    gamma: Float[Array, " rank"]
    eta: Float[Array, " rank"]


def draw_picks(
    uniforms: Float[Array, "cells 2"],
    values: Int8[Array, " cells"],
    of_row: Float[Array, "cells rank"],
    of_column: Float[Array, "cells rank"],
) -> Int[Array, "cells 2"]:
    """Picks with these weights that agree for a one (Eq 59) and differ for a zero."""
    rank = of_column.shape[-1]
    # Summed, not subtracted from the total, which would cancel beside a dominant component.
    of_the_rest = matmul(of_column, 1 - jnp.eye(rank))
    z = pick(uniforms[:, 0], of_row * jnp.where(values[:, None] == 0, of_the_rest, of_column))
    c = pick(uniforms[:, 1], jnp.where(jnp.arange(rank) == z[:, None], 0, of_column))
    return jnp.stack([z, jnp.where(values == 0, c, z)], axis=-1).astype(category_type(rank))


@register(DirDir, "collapsed_gibbs")
class DirDirGibbs(CollapsedSampler[DirDirState]):
    @classmethod
    def for_rows(cls) -> type[Kernel]:
        return RowGibbs

    def random_start(self, key: PRNGKeyArray) -> Sites:
        """Even factors, from which the cells pick at random."""
        rank, (rows, columns) = self.model.rank, self.data.shape
        return {
            "scores": jnp.full((rows, rank), 1 / rank),
            "loadings": jnp.full((rank, columns), 1 / rank),
            **self.model.hyperparameters.prior_means(),
        }

    def start(self, key: PRNGKeyArray) -> Sites:
        """From a random start, all the rows at times fall into one component and stay there."""
        factors = dir_dir_start(key, cell_codes(self.data), self.model.rank)
        return {**factors, **self.model.hyperparameters.prior_means()}

    def init(self, key: PRNGKeyArray, start: Sites) -> DirDirState:
        sites, cells, rank = (
            {**start, **self.model.hyperparameters.given()},
            cell_codes(self.data),
            self.model.rank,
        )
        floor = smallest_weight(sites["scores"])
        scores, loadings = (jnp.maximum(sites[name], floor) for name in ("scores", "loadings"))
        uniforms = jax.random.uniform(key, (*cells.shape, 2))
        picks = lax.map(
            lambda row: draw_picks(row[0], row[1], row[2], loadings.T),
            (uniforms, cells, scores),
            batch_size=rows_at_once(cells, rank),
        )
        z, c = jnp.unstack(picks, axis=-1)
        rows = count_along_rows(z, cells != MISSING, rank)
        columns = count_along_rows(c.T, cells.T != MISSING, rank)
        return DirDirState(z, c, rows, columns, sites["gamma"], sites["eta"])

    def jax_sweep(self, key: PRNGKeyArray, state: DirDirState) -> DirDirState:
        cells = to_diagonals(cell_codes(self.data))
        before = jnp.stack([to_diagonals(picks) for picks in state[:2]], axis=-1)
        uniforms = jax.random.uniform(key, before.shape)

        def tally(picks: Array, d: Array) -> list[Array]:
            counted = (cells[d] != MISSING)[:, None]
            return [counted * jax.nn.one_hot(picks[d, :, i], self.model.rank) for i in range(2)]

        def update(rows: Array, columns: Array, after: Array, d: Array) -> tuple:
            old_z, old_c = tally(before, d)
            rows, columns = rows - old_z, columns - old_c
            picks = draw_picks(uniforms[d], cells[d], rows + state.gamma, columns + state.eta)
            after = after.at[d].set(picks)
            new_z, new_c = tally(after, d)
            return rows + new_z, columns + new_c, after

        *counts, after = scan_diagonals(update, state.rows, state.columns, jnp.zeros_like(before))
        z, c = (from_diagonals(after[..., i], self.data.shape) for i in range(2))
        return DirDirState(z, c, counts[0], counts[1], state.gamma, state.eta)

    def numba_sweeps(self, seeds: Array, state: DirDirState) -> DirDirState:
        rank, cells = self.model.rank, cell_codes(self.data)
        module, name, by_component = "dir_dir_sweep", "sweeps", [*state[2:]]
        if rank <= LANES:
            module, name, by_component = "vector_sweeps", "dir_dir", [*map(as_vectors, state[2:])]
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
        return state._replace(**drawn)

    def draw(self, key: PRNGKeyArray, state: DirDirState) -> Sites:
        learned = {name: getattr(state, name) for name in self._learned}
        return {**self._draw_factors(key, state), **learned}

    def blocks(self) -> tuple[Block, ...]:
        return factor_blocks(self._draw_factors, self._log_densities, None)

    def bridge(self) -> Bridge:
        return dilution_bridge(self)

    @property
    def _learned(self) -> list[str]:
        return [name for name in ("gamma", "eta") if name not in self.model.hyperparameters.given()]

    def _draw_factors(self, key: PRNGKeyArray, state: DirDirState) -> Sites:
        """Eqs 62 and 63."""
        rows, columns = sample_log_gammas(key, state.rows + state.gamma, state.columns + state.eta)
        return {"scores": normalised(rows), "loadings": normalised(columns).T}

    def _log_densities(self, state: DirDirState, sites: Sites) -> Sites:
        rows = dist.Dirichlet(state.rows + state.gamma).log_prob(sites["scores"])
        columns = dist.Dirichlet(state.columns + state.eta).log_prob(sites["loadings"].T)
        return {"scores": rows, "loadings": columns}
