"""Collapsed updates of the scores alone, which `Fit.transform` runs for all three models.

Given the loadings the rows are independent, so a sweep visits the columns in turn and all the rows
at once. The rows share their random numbers, so that a row's result depends neither on the other
rows nor on its place among them. Unlike the other kernels, these do not transpose `DirBeta`.
"""

from abc import abstractmethod
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, Int8, PRNGKeyArray, Real

from nbmf_zoo.core.sites import Sites
from nbmf_zoo.distributions import pick
from nbmf_zoo.encoded.dense import Dense
from nbmf_zoo.inference.base.contract import Optimiser, Sampler
from nbmf_zoo.inference.base.row_kernel import RowKernel
from nbmf_zoo.inference.kernels.binary.aspects import (
    Counts,
    cell_codes,
    outcome_probabilities,
    shares,
)
from nbmf_zoo.inference.kernels.binary.em_start import smoothed_em
from nbmf_zoo.inference.kernels.binary.responsibilities import expected_counts
from nbmf_zoo.models import Model

# For each row and component, the count of zeros and then that of ones.
RowCounts = tuple[Float[Array, "rows rank"], Float[Array, "rows rank"]]


class RowState(NamedTuple):
    """The cells' components, with the scores integrated out.

    Attributes:
        assignments: For `RowGibbs`, each cell's component. For `RowCvb0`, its shares of the
            components, along a third axis.
        zeros: How many of each row's zeros each component explains.
        ones: The same for its ones.
    """

    assignments: Real[Array, "columns rows ..."]
    zeros: Float[Array, "rows rank"]
    ones: Float[Array, "rows rank"]


class _ScoresKernel(RowKernel[RowState]):
    """The sweep that `RowGibbs` and `RowCvb0` share. Every site but the scores must be known."""

    def __init__(
        self, model: Model, data: Dense, *, fixed: Sites | None = None, backend: str = "auto"
    ) -> None:
        super().__init__(model, data, fixed=fixed, backend=backend)
        shared = {"loadings", *model.hyperpriors()} - model.hyperparameters.values.keys()
        if "scores" in self.fixed or not shared <= self.fixed.keys():
            raise ValueError(
                "This kernel updates the scores and nothing else, so fixed must hold "
                f"{', '.join(sorted(shared))}, and not the scores."
            )

    @abstractmethod
    def assign(
        self, uniform: Float[Array, ""], weights: Float[Array, "rows rank"]
    ) -> Real[Array, "rows ..."]:
        """Return the assignments of one column's cells, given their weights by component."""

    @abstractmethod
    def spread(self, assignments: Real[Array, "rows ..."]) -> Float[Array, "rows rank"]:
        """Return one column's assignments as shares of the components."""

    @property
    def mixes(self) -> bool:
        """Whether each row's scores are a Dirichlet vector. In `DirBeta` they are Beta instead."""
        return "gamma" in self.known

    def random_start(self, key: PRNGKeyArray) -> Sites:
        """Return scores fitted by EM from even values. Nothing in them is random."""
        cells, known = cell_codes(self.data), self.known
        even = jnp.ones((len(cells), self.model.rank))

        def counted(*factors: Array) -> Counts:
            return expected_counts(cells if self.mixes else cells.T, *factors)[0]

        if self.mixes:
            outcomes = outcome_probabilities(known["loadings"])
            return {"scores": smoothed_em(counted, shares(even), outcomes, known["gamma"], None)[0]}
        prior = jnp.stack([known["beta"], known["alpha"]], axis=-1)
        halves = outcome_probabilities(even.T / 2)
        return {"scores": smoothed_em(counted, known["loadings"].T, halves, None, prior)[1][..., 1]}

    def init(self, key: PRNGKeyArray, start: Sites) -> RowState:
        def visit(counts: RowCounts, column: tuple) -> tuple[RowCounts, Real[Array, "rows ..."]]:
            uniform, values, loadings = column
            assignments = self.assign(uniform, self._weights(start["scores"], loadings, values))
            return _moved(counts, values, self.spread(assignments)), assignments

        empty = (jnp.zeros_like(start["scores"]),) * 2
        counts, assignments = lax.scan(visit, empty, self._by_column(key))
        return RowState(assignments, *counts)

    def sweep(self, key: PRNGKeyArray, state: RowState) -> RowState:
        """Assign each cell again, given the counts of the other cells in its row."""

        def visit(counts: RowCounts, column: tuple) -> tuple[RowCounts, Real[Array, "rows ..."]]:
            old, uniform, values, loadings = column
            counts = _moved(counts, values, -self.spread(old))
            new = self.assign(uniform, self._weights(self._mean_scores(*counts), loadings, values))
            return _moved(counts, values, self.spread(new)), new

        columns = (state.assignments, *self._by_column(key))
        counts, assignments = lax.scan(visit, (state.zeros, state.ones), columns)
        return RowState(assignments, *counts)

    def _by_column(
        self, key: PRNGKeyArray
    ) -> tuple[Float[Array, " columns"], Int8[Array, "columns rows"], Float[Array, "columns rank"]]:
        """Return what a sweep reads for each column: one uniform, its cells and its loadings."""
        cells = cell_codes(self.data).T
        return jax.random.uniform(key, (len(cells),)), cells, self.known["loadings"].T

    def _mean_scores(
        self, zeros: Float[Array, "rows rank"], ones: Float[Array, "rows rank"]
    ) -> Float[Array, "rows rank"]:
        """Return the mean of the scores given these counts (Eq 28, or Eq 29 for Beta scores)."""
        known = self.known
        if self.mixes:
            return shares(known["gamma"] + zeros + ones)
        return (known["alpha"] + ones) / (known["alpha"] + known["beta"] + zeros + ones)

    def _weights(
        self,
        scores: Float[Array, "rows rank"],
        loadings: Float[Array, " rank"],
        values: Int8[Array, " rows"],
    ) -> Float[Array, "rows rank"]:
        """Return the joint probability of each component and the value, for one column's cells."""
        memberships, probabilities = (scores, loadings) if self.mixes else (loadings, scores)
        weights = memberships * jnp.where(values[:, None] == 1, probabilities, 1 - probabilities)
        return jnp.maximum(weights, jnp.finfo(weights.dtype).tiny)


class RowGibbs(_ScoresKernel, Sampler[RowState]):
    """A step draws each cell's component given those of the other cells in its row."""

    _pads = True

    def assign(
        self, uniform: Float[Array, ""], weights: Float[Array, "rows rank"]
    ) -> Int[Array, " rows"]:
        return pick(uniform, weights)

    def spread(self, assignments: Int[Array, " rows"]) -> Float[Array, "rows rank"]:
        return jax.nn.one_hot(assignments, self.model.rank)

    def step(self, key: PRNGKeyArray, state: RowState) -> RowState:
        return self.sweep(key, state)

    def draw(self, key: PRNGKeyArray, state: RowState) -> Sites:
        """Return the mean of the scores given the assignments, in place of a draw.

        `Fit.transform` wants only the average over the sweeps, which is less noisy this way.
        """
        return {"scores": self._mean_scores(state.zeros, state.ones)}


class RowCvb0(_ScoresKernel, Optimiser[RowState]):
    """A step sets each cell's shares from the expected counts of the other cells in its row.

    The objective is the log likelihood at the mean of the scores.
    """

    _pads = True

    def assign(
        self, uniform: Float[Array, ""], weights: Float[Array, "rows rank"]
    ) -> Float[Array, "rows rank"]:
        return shares(weights)

    def spread(self, assignments: Float[Array, "rows rank"]) -> Float[Array, "rows rank"]:
        return assignments

    def step(self, key: PRNGKeyArray, state: RowState) -> tuple[RowState, Float[Array, ""]]:
        state = self.sweep(key, state)
        return state, self.model.log_likelihood({**self.known, **self.estimate(state)}, self.data)

    def estimate(self, state: RowState) -> Sites:
        return {"scores": self._mean_scores(state.zeros, state.ones)}


def _moved(
    counts: RowCounts, values: Int8[Array, " rows"], change: Float[Array, "rows rank"]
) -> RowCounts:
    """Add `change` to each row's count of its value in one column. A missing cell adds nothing."""
    # Rounding may take an expected count a little below zero.
    zeros, ones = (
        jnp.maximum(count + jnp.where(values[:, None] == value, change, 0), 0)
        for value, count in enumerate(counts)
    )
    return zeros, ones
