"""Collapsed updates of the scores alone, for `transform`.

Given the loadings the rows are independent, so a sweep visits the columns in turn and all the rows
at once. The rows share their random numbers, which makes a row's result independent of the others.
"""

from abc import abstractmethod
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int8, PRNGKeyArray

from nbmf_zoo.core.sites import Sites
from nbmf_zoo.distributions import pick
from nbmf_zoo.inference.base.contract import Optimiser, Sampler
from nbmf_zoo.inference.base.row_kernel import RowKernel
from nbmf_zoo.inference.kernels.binary.aspects import cell_codes, outcome_probabilities, shares
from nbmf_zoo.inference.kernels.binary.em_start import smoothed_em


class RowState(NamedTuple):
    """`assignments` are components for a sampler, and shares of the components otherwise."""

    assignments: Array
    zeros: Float[Array, "rows rank"]
    ones: Float[Array, "rows rank"]


class _ScoresKernel(RowKernel[RowState]):
    @abstractmethod
    def assign(self, uniform: Float[Array, ""], weights: Float[Array, "rows rank"]) -> Array:
        """One column's assignments."""

    @abstractmethod
    def spread(self, assignments: Array) -> Float[Array, "rows rank"]:
        """One column's assignments as shares of the components."""

    @property
    def mixes(self) -> bool:
        """Whether the scores are Dirichlet; otherwise they are Beta."""
        return "gamma" in self.known

    def random_start(self, key: PRNGKeyArray) -> Sites:
        cells, known = cell_codes(self.data), self.known
        even = jnp.ones((len(cells), self.model.rank))
        if self.mixes:
            outcomes = outcome_probabilities(known["loadings"])
            return {"scores": smoothed_em(cells, shares(even), outcomes, known["gamma"], None)[0]}
        prior = jnp.stack([known["beta"], known["alpha"]], axis=-1)
        halves = outcome_probabilities(even.T / 2)
        return {"scores": smoothed_em(cells.T, known["loadings"].T, halves, None, prior)[1][..., 1]}

    def init(self, key: PRNGKeyArray, start: Sites) -> RowState:
        def visit(counts: list[Array], column: tuple) -> tuple[list[Array], Array]:
            uniform, values, loadings = column
            assignments = self.assign(uniform, self._weights(start["scores"], loadings, values))
            return _moved(counts, values, self.spread(assignments)), assignments

        empty = [jnp.zeros_like(start["scores"])] * 2
        counts, assignments = lax.scan(visit, empty, self._columns(key))
        return RowState(assignments, *counts)

    def sweep(self, key: PRNGKeyArray, state: RowState) -> RowState:
        def visit(counts: list[Array], column: tuple) -> tuple[list[Array], Array]:
            old, uniform, values, loadings = column
            counts = _moved(counts, values, -self.spread(old))
            new = self.assign(uniform, self._weights(self._mean_scores(*counts), loadings, values))
            return _moved(counts, values, self.spread(new)), new

        columns = (state.assignments, *self._columns(key))
        counts, assignments = lax.scan(visit, [state.zeros, state.ones], columns)
        return RowState(assignments, *counts)

    def _columns(self, key: PRNGKeyArray) -> tuple[Array, Array, Array]:
        cells = cell_codes(self.data).T
        return jax.random.uniform(key, (len(cells),)), cells, self.known["loadings"].T

    def _mean_scores(self, zeros: Array, ones: Array) -> Float[Array, "rows rank"]:
        known = self.known
        if self.mixes:
            return shares(known["gamma"] + zeros + ones)
        return (known["alpha"] + ones) / (known["alpha"] + known["beta"] + zeros + ones)

    def _weights(self, scores: Array, loadings: Array, values: Int8[Array, " rows"]) -> Array:
        memberships, probabilities = (scores, loadings) if self.mixes else (loadings, scores)
        weights = memberships * jnp.where(values[:, None] == 1, probabilities, 1 - probabilities)
        return jnp.maximum(weights, jnp.finfo(weights.dtype).tiny)


class RowGibbs(_ScoresKernel, Sampler[RowState]):
    def assign(self, uniform: Array, weights: Array) -> Array:
        return pick(uniform, weights)

    def spread(self, assignments: Array) -> Array:
        return jax.nn.one_hot(assignments, self.model.rank)

    def step(self, key: PRNGKeyArray, state: RowState) -> RowState:
        return self.sweep(key, state)

    def draw(self, key: PRNGKeyArray, state: RowState) -> Sites:
        """The mean given the assignments: only the average is wanted, and this is steadier."""
        return {"scores": self._mean_scores(state.zeros, state.ones)}


class RowCvb0(_ScoresKernel, Optimiser[RowState]):
    def assign(self, uniform: Array, weights: Array) -> Array:
        return shares(weights)

    def spread(self, assignments: Array) -> Array:
        return assignments

    def step(self, key: PRNGKeyArray, state: RowState) -> tuple[RowState, Float[Array, ""]]:
        state = self.sweep(key, state)
        return state, self.model.log_likelihood({**self.known, **self.estimate(state)}, self.data)

    def estimate(self, state: RowState) -> Sites:
        return {"scores": self._mean_scores(state.zeros, state.ones)}


def _moved(counts: list[Array], values: Int8[Array, " rows"], change: Array) -> list[Array]:
    return [
        jnp.maximum(count + jnp.where(values[:, None] == value, change, 0), 0)
        for value, count in enumerate(counts)
    ]
