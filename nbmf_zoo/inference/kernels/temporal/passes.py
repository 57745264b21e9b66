"""The base of the temporal kernels: passes over the data, hidden steps and starting values."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from nbmf_zoo.core.keys import two_uniforms
from nbmf_zoo.core.precision import matmul
from nbmf_zoo.core.sites import Sites
from nbmf_zoo.data import Cells
from nbmf_zoo.encoded.dense import Dense
from nbmf_zoo.encoded.sparse import Entries, Sparse
from nbmf_zoo.inference.base.contract import State
from nbmf_zoo.inference.base.row_kernel import RowKernel
from nbmf_zoo.inference.cpu.callback import BACKENDS
from nbmf_zoo.inference.kernels.counts.allocation import Tally, expected_tally, floored
from nbmf_zoo.inference.kernels.counts.components import of_columns, without
from nbmf_zoo.inference.kernels.counts.simplex import (
    best_on_simplex,
    best_on_simplex_with_barrier,
    best_positive,
)
from nbmf_zoo.inference.kernels.temporal.seasons import Coefficients, Seasons
from nbmf_zoo.models import Model, TemporalNMF

# A value for each time step and component, as the scores have.
ByStep = Float[Array, "rows rank"]

FLOOR = 1e-12

# From this share of cells that are not zero, matrix products beat a loop over them.
_DENSE_FROM = 0.15
_START_ITERATIONS = 60


class Surrogate(NamedTuple):
    """A minorant of the log likelihood, in which the scores are independent of each other.

    Each score x adds `gain log(x) − cost x − barrier / x` to it. The paper's p is the gain in Eq
    46, and the barrier in Eq 92.
    """

    gain: ByStep
    cost: ByStep
    barrier: ByStep

    def at(self, x: ByStep) -> ByStep:
        """Return each score's term at `x`."""
        return self.gain * jnp.log(x) - self.cost * x - self.barrier / x

    def times(self, factors: ByStep) -> "Surrogate":
        """Return the surrogate in x, of scores that are x times these factors."""
        return Surrogate(self.gain, self.cost * factors, self.barrier / factors)

    def best(self) -> ByStep:
        """Return the scores that maximise it."""
        return best_positive(*self)


class TemporalKernel(
    RowKernel[State],
    backends=BACKENDS,
    float64_state=True,
    cell_facts=("exposure",),
    takes_extras=True,
):
    """A kernel for `TemporalNMF`. `fixed` may hold the loadings and any of the hyperparameters.

    The state is in float64, because a chain's terms cancel too much for float32. Passes over the
    data keep the data's precision.

    Attributes:
        data: A `Sparse` for the Poisson likelihood, and a `Dense` for the exponential. The former
            lists only the missing cells of steps that are seen, so that a hidden step costs
            nothing.
        seen: Whether each step has an observed cell. A step that has none is called hidden.
        seen_columns: Whether each column has an observed cell.
        dense: The counts as a full matrix where matrix products are faster, and otherwise `None`.

    Raises:
        ValueError: If `fixed` holds the scores, the season, the trend or BGAR's `carried`.
    """

    model: TemporalNMF
    data: Any

    def __init__(
        self,
        model: Model,
        data: Sparse | Dense,
        *,
        fixed: Sites | None = None,
        backend: str = "auto",
    ) -> None:
        super().__init__(model, data, fixed=fixed, backend=backend)
        if held := sorted(self.fixed.keys() & {"scores", "carried", "seasonal", "growth"}):
            raise ValueError(
                f"This method cannot hold {held[0]!r} fixed, only the loadings and the chain's "
                "hyperparameters."
            )
        self.dense = None
        if not isinstance(data, Sparse):
            self.seen, self.seen_columns = (
                jax.device_put(np.asarray(data.observed).any(axis=a)) for a in (1, 0)
            )
            return
        self.seen = jax.device_put(np.asarray(data.seen)[:, 0])
        hidden: np.ndarray = np.zeros(data.shape[1])
        if data.missing is not None:
            gaps = Cells(*map(np.asarray, data.missing))
            hidden = np.bincount(gaps.columns, gaps.values, data.shape[1])
            gaps = gaps.where((gaps.values > 0) & np.asarray(self.seen)[gaps.rows])
            self.data = replace(data, missing=Entries.of(gaps) if len(gaps.values) else None)
        self.seen_columns = jax.device_put(hidden < data.shape[0])
        rows, columns, values = map(np.asarray, data.counts)
        if len(values) >= _DENSE_FROM * np.prod(data.shape) and self.backend != "numba":
            dense = np.zeros(data.shape, values.dtype)
            dense[rows[values > 0], columns[values > 0]] = values[values > 0]
            self.dense = jax.device_put(dense)

    @property
    def learned(self) -> list[str]:
        """The names of the chain's hyperparameters that are neither given nor held."""
        return [name for name in self.model.hyperpriors() if name not in self.fixed]

    @property
    def seasons(self) -> Seasons:
        """The terms of the season and the trend, of which there may be none."""
        calendar, steps = self.model.calendar, jnp.arange(len(self.seen), dtype=float)
        return Seasons(calendar.basis(steps, self.rows.count), jnp.asarray(calendar.deviations))

    def offsets(self, coefficients: Coefficients) -> ByStep:
        """Return the logarithm of each score over its level."""
        return self.seasons.basis @ coefficients

    @property
    def poisson(self) -> bool:
        return self.model.likelihood == "poisson"

    @property
    def floor(self) -> Float[Array, ""] | float:
        """The least score, without which some of the paper's objectives are unbounded."""
        return FLOOR * self.model._scale

    @property
    def gamma(self) -> Float[Array, " columns"]:
        """The concentration of the loadings' Dirichlet prior, for each column."""
        return self.model._loading_prior(self.data.shape[1]).concentration

    def unpadded(self, loadings: Float[Array, "rank columns"]) -> Float[Array, "rank columns"]:
        """Return the loadings with those of padded columns at their floor."""
        return self._real_columns.only(loadings.T, FLOOR).T

    @property
    def effort(self) -> Float[Array, "rows 1"]:
        """Each step's mean exposure, which is 0 for a hidden step."""
        return self.seen[:, None] * self.data.effort

    @property
    def is_even(self) -> bool:
        """Whether all the columns have the same exposure, so that the loadings stay Dirichlet."""
        return self.data.missing is None and self.data.multipliers({}) is None

    def exposure(self, loadings: Float[Array, "rank columns"]) -> ByStep:
        """Return the exposure of each score, which is the number of tokens that a unit gives."""
        multipliers = self.data.multipliers({})
        whole = (
            jnp.ones((1, self.model.rank))
            if multipliers is None
            else multipliers.of_rows(loadings.T)
        )
        if (gaps := self.data.missing_times(multipliers)) is not None:
            whole = without(whole, gaps, loadings.T, len(self.seen))
        return self.effort * whole

    def column_exposure(self, scores: ByStep) -> Float[Array, "#columns rank"]:
        """Return the exposure of each loading, which is its scores' over the observed steps."""
        return of_columns(self.data, self.data.multipliers({}), self.effort * scores)

    def expected_tokens(self, scores: ByStep, loadings: Float[Array, "rank columns"]) -> Tally:
        """Return how the counts are shared among the components on average, at these factors."""
        if self.dense is None:
            return self._sparse(scores, loadings, logs=False)[0]
        left, right, rates = self._dense(scores, loadings)
        ratios = self.dense / rates
        return Tally(left * matmul(ratios, right.T), (right * matmul(left.T, ratios)).T)

    def log_rates(
        self, scores: ByStep, loadings: Float[Array, "rank columns"]
    ) -> Float[Array, "*cells"]:
        """Return `count × log(rate)` for each cell that is held, in the factors' precision."""
        if self.dense is None:
            return self.data.log_products(scores, loadings)
        rates = matmul(scores, loadings)
        return self.dense * jnp.log(jnp.maximum(rates, jnp.finfo(rates.dtype).tiny))

    def of_scores(
        self, scores: ByStep, loadings: Float[Array, "rank columns"], logs: bool = True
    ) -> tuple[Surrogate, Float[Array, ""]]:
        """Return the scores' surrogate at these factors (Eqs 86 and 93), and the log likelihood.

        Without `logs`, the pass may skip the logarithms, and the log likelihood is not to be used.
        """
        scores = self._components.only(scores)
        if not self.poisson:
            inverse, ratio, total = self._itakura_saito(scores, loadings)
            cost, barrier = (matmul(cells, loadings.T) for cells in (inverse, ratio))
            return Surrogate(0 * scores, cost, scores**2 * barrier), total
        if self.dense is None:
            tally, total = self._sparse(scores, loadings, by_word=False, logs=logs)
            gain = tally.rows
        else:
            left, right, rates = self._dense(scores, loadings)
            gain = left * matmul(self.dense / rates, right.T)
            total = matmul(self.dense * jnp.log(rates), jnp.ones(rates.shape[1], rates.dtype))
        cost = self.exposure(loadings)
        total = total.astype(float).sum() - (cost * scores).sum()
        total -= self.data.log_factorials.astype(float).sum()
        if self.data.design:
            exposures = self.data.counts.at.by_cell(self.data.design.constants()["exposure"])
            total += (self.data.counts.values * jnp.log(exposures)).astype(float).sum()
        return Surrogate(gain.astype(float), cost, 0 * scores), total

    def better_loadings(
        self,
        scores: ByStep,
        loadings: Float[Array, "rank columns"],
        prior: Float[Array, " columns"],
    ) -> Float[Array, "rank columns"]:
        """Return the loadings after one update (Eq 52), or unchanged if they are held.

        `prior` is added to each column's gain. Where the cost differs among the columns, Eq 52 does
        not hold, and the constraint that the loadings sum to 1 needs its multiplier.
        """
        if "loadings" in self.fixed:
            return loadings
        only = self._components.only
        return only(self._best_loadings(only(scores), loadings, prior).T, loadings.T).T

    def _best_loadings(
        self,
        scores: ByStep,
        loadings: Float[Array, "rank columns"],
        prior: Float[Array, " columns"],
    ) -> Float[Array, "rank columns"]:
        if not self.poisson:
            cost, barrier = (
                matmul(scores.T, cells) for cells in self._itakura_saito(scores, loadings)[:2]
            )
            return best_on_simplex_with_barrier(
                prior[:, None], cost.T, (loadings**2 * barrier).T, FLOOR
            ).T
        if self.dense is None:
            gain = self._sparse(scores, loadings, by_row=False, logs=False)[0].words.T
        else:
            left, right, rates = self._dense(scores, loadings)
            gain = right * matmul(left.T, self.dense / rates)
        gain = gain.astype(float) + prior
        if self.is_even:
            gain += jnp.finfo(gain.dtype).tiny
            return jnp.maximum(gain / gain.sum(axis=1, keepdims=True), FLOOR)
        return best_on_simplex(gain.T, self.column_exposure(scores), FLOOR).T

    def log_likelihood(self, sites: Sites) -> Float[Array, ""]:
        return self.of_scores(sites["scores"], sites["loadings"])[1]

    def random_start(self, key: PRNGKeyArray) -> Sites:
        # New rows get no noise, since the held loadings leave no symmetry to break.
        drawn = two_uniforms(key, self.data.shape, self.model.rank)
        by_row, by_column = (1 + (0 if self.rows_only else 0.5) * one for one in drawn)
        loadings = self.unpadded((by_column / self._real_columns.sum(by_column)).T)
        scores = self.model._scale * by_row
        flat = self.model.calendar.sites(jnp.zeros((len(self.seasons.deviations), self.model.rank)))
        return (
            {"scores": scores, "loadings": loadings}
            | flat
            | self.model.hyperparameters.prior_means()
        )

    def start(self, key: PRNGKeyArray) -> Sites:
        return self.without_chain(self.random_start(key) | self.fixed)

    def without_chain(self, sites: Sites) -> Sites:
        """Return the sites after plain NMF from them, with the hidden steps interpolated.

        The updates are slightly smoothed, so that no entry gets stuck at zero.
        """

        def iteration(
            _: Int[Array, ""], factors: tuple[ByStep, Float[Array, "rank columns"]]
        ) -> tuple[ByStep, Float[Array, "rank columns"]]:
            gain, cost, barrier = self.of_scores(*factors, logs=False)[0]
            scores = best_positive(gain + 0.01, cost + 0.01 / self.model._scale, barrier)
            scores = self._components.only(scores, self.model._scale)
            smoothing = self._real_columns.only(jnp.full_like(self.gamma, 0.01))
            return scores, self.better_loadings(scores, factors[1], smoothing)

        factors = lax.fori_loop(
            0, _START_ITERATIONS, iteration, (sites["scores"], sites["loadings"])
        )
        coefficients = self.seasons.guessed(factors[0], self.seen)
        seasonal = jnp.exp(self.offsets(coefficients))
        scores = interpolated(factors[0] / seasonal, self.seen) * seasonal
        return (
            sites
            | {"scores": scores, "loadings": factors[1]}
            | self.model.calendar.sites(coefficients)
        )

    def _dense(
        self, scores: ByStep, loadings: Float[Array, "rank columns"]
    ) -> tuple[ByStep, Float[Array, "rank columns"], Float[Array, "rows columns"]]:
        """Return both factors, floored and in the data's precision, and their product."""
        left, right = (
            floored(factor.astype(self.data.counts.values.dtype)) for factor in (scores, loadings)
        )
        return left, right, matmul(left, right)

    def _sparse(
        self,
        scores: ByStep,
        loadings: Float[Array, "rank columns"],
        *,
        by_row: bool = True,
        by_word: bool = True,
        logs: bool = True,
    ) -> tuple[Tally, Float[Array, ""]]:
        """Return `expected_tally` of the counts, computed in the data's precision."""
        counts = self.data.counts
        left, right = (factor.astype(counts.values.dtype) for factor in (scores, loadings.T))
        return expected_tally(
            self.backend, counts, left, right, by_row=by_row, by_word=by_word, logs=logs
        )

    def _itakura_saito(
        self, scores: ByStep, loadings: Float[Array, "rank columns"]
    ) -> tuple[Float[Array, "rows columns"], Float[Array, "rows columns"], Float[Array, ""]]:
        """Return 1 / mean and value / mean², both 0 in missing cells, and the log likelihood."""
        means = matmul(scores, loadings)
        inverse = self.data.observed / means
        ratio = self.data.values * inverse
        return inverse, ratio * inverse, -(self.data.observed * jnp.log(means) + ratio).sum()


def up_to_last(seen: Bool[Array, " rows"]) -> Bool[Array, "rows 1"]:
    """Flag the steps up to the last that is seen. The later ones follow from the chain alone."""
    steps = jnp.arange(len(seen))
    return (steps <= jnp.where(seen, steps, 0).max())[:, None]


def interpolated(scores: ByStep, seen: Bool[Array, " rows"]) -> ByStep:
    """Return the scores with each hidden step on the line between the seen steps around it.

    A hidden step at either end takes the value of the nearest one that is seen.
    """
    steps, size = jnp.arange(len(seen)), len(seen)
    before = lax.cummax(jnp.where(seen, steps, -1))
    after = lax.cummin(jnp.where(seen, steps, size), reverse=True)
    before, after = jnp.where(before < 0, after, before), jnp.where(after == size, before, after)
    share = ((steps - before) / jnp.maximum(after - before, 1)).clip(0, 1)[:, None]
    return (1 - share) * scores.at[before].get(mode="clip") + share * scores.at[after].get(
        mode="clip"
    )
