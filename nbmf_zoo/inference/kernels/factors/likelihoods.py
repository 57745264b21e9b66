"""Each likelihood as a precision and a target per cell, and the Gamma conditionals."""

from abc import abstractmethod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from scipy.special import gammaln

from nbmf_zoo.core.sites import Sites
from nbmf_zoo.data import Cells
from nbmf_zoo.distributions import log_gamma_ratio, positive_exp
from nbmf_zoo.encoded.observed import ROWS, Observed
from nbmf_zoo.encoded.sparse import Entries
from nbmf_zoo.inference.base.contract import State
from nbmf_zoo.inference.kernels.factors.graph import FactorState, GraphKernel, Moments, Positive
from nbmf_zoo.models import Model


class Quadratic(NamedTuple):
    """Each cell adds `slope ψ − precision ψ² / 2` to the log density of its predictor ψ.

    These are the paper's κ and ω, or τ x and τ. Both are 0 for a missing cell.
    """

    precision: Array
    slope: Array


class DistinctCounts(NamedTuple):
    """The counts of a view, each listed once per dispersion, which spares most Gamma functions.

    Attributes:
        lines: The dispersion that a count belongs to.
        times: How often it occurs there.
    """

    lines: Array
    counts: Array
    times: Array
    log_factorials: Array

    @classmethod
    def of(cls, cells: Observed, side: int | None) -> "DistinctCounts":
        values = np.asarray(cells.values)
        found = np.nonzero(values)
        lines = (
            0
            if side is None
            else found[side]
            if values.ndim == 2
            else np.asarray(cells.at[side])[found]
        )
        pairs, times = np.unique(lines + 1j * values[found].astype(float), return_counts=True)
        listed, weights = (
            Entries.of(Cells(pairs.real, times, v), cells.rows.streamed)
            for v in (pairs.imag, times)
        )
        constant = np.asarray((times * gammaln(pairs.imag + 1)).sum(), values.dtype)
        return cls(listed.rows, listed.values, weights.values, jax.device_put(constant))

    def sum(self, of_count: Any, dispersion: Array) -> Array:
        """`of_count(dispersion, count)`, summed for each dispersion."""
        terms = self.times * of_count(dispersion.ravel()[self.lines], self.counts)
        return jax.ops.segment_sum(terms, self.lines, dispersion.size).reshape(dispersion.shape)


class LikelihoodKernel(GraphKernel[State]):
    """The updates that sampling and mean-field inference share. They differ in the last three
    methods, which draw or take an expectation.
    """

    def __init__(self, model: Model, data: Any, **settings: Any) -> None:
        super().__init__(model, data, **settings)
        self.distinct = {
            view: DistinctCounts.of(self.cells(view), self.sides(view)["dispersion"])
            for view in self.links
            if "dispersion" in self.sides(view)
        }

    def sides(self, view: str) -> dict[str, int | None]:
        return self.links[view].likelihood._per_line()

    def has_logits(self, view: str) -> bool:
        return self.links[view].likelihood._has_logits

    @property
    def noisy_views(self) -> list[str]:
        return [v for v in self.links if self.has_logits(v) and "noise_precision" in self.sides(v)]

    @property
    def by_row(self) -> set[str]:
        """The precisions and dispersions that go with the rows, where only some are in hand."""
        return {
            link.prefix + name
            for view, link in self.links.items()
            for name, side in self.sides(view).items()
            if side == ROWS and self.cells(view).rows.partial
        }

    def predictors(self, state: FactorState) -> dict[str, Moments]:
        return {view: self.predictor(state.beliefs, view) for view in self.links}

    def over_counts(self, view: str, of_count: Any, dispersion: Array) -> Array:
        """`of_count(dispersion, count)`, summed for each dispersion."""
        sums = self.distinct[view].sum(of_count, dispersion)
        return self.cells(view).joined(self.sides(view)["dispersion"], sums)

    def draw_positives(self, key: PRNGKeyArray, gammas: dict[str, tuple[Array, Array]]) -> Sites:
        """From their shapes and rates."""
        own = [name for name in gammas if name in self.by_row]
        shared = [name for name in gammas if name not in own]
        logs = self.rows.log_gammas(
            key, *([gammas[n][0] for n in names] for names in (own, shared))
        )
        return {
            name: positive_exp(log - jnp.log(gammas[name][1]))
            for name, log in zip(own + shared, logs, strict=True)
        }

    def own(self, state: FactorState, view: str, name: str) -> Positive:
        return self.positive(state, self.links[view].prefix + name)

    def at_cells(self, state: FactorState, view: str, name: str) -> Array:
        return self.cells(view).spread(self.sides(view)[name], self.own(state, view, name).mean)

    def trials(self, state: FactorState, view: str) -> Any:
        """The paper's b."""
        if "dispersion" not in self.sides(view):
            return 1.0
        return self.cells(view).values + self.at_cells(state, view, "dispersion")

    def squared_noise(self, state: FactorState, view: str, predictor: Moments) -> Array:
        target = state.logits.get(view, Moments(self.cells(view).values))
        return (target.mean - predictor.mean) ** 2 + target.variance + predictor.variance

    def gamma_conditionals(
        self, key: PRNGKeyArray, state: FactorState, predictors: dict[str, Moments]
    ) -> dict[str, tuple[Array, Array]]:
        """The shape and the rate of each learned site. Given the rest they are independent.

        The dispersions' have ω integrated out, so ω must come after them.
        """
        found: dict[Any, tuple[Any, Any]] = {}
        for entity in self.free:
            squares = self.squares(state, entity)
            for name, slot in self.precision_slots(entity):
                found[name] = self.size(entity) / 2, squares[slot] / 2
        for i, (view, predictor) in enumerate(predictors.items()):
            cells, sides, prefix = self.cells(view), self.sides(view), self.links[view].prefix
            if (name := f"{prefix}noise_precision") in state.positives:
                side, squares = sides["noise_precision"], self.squared_noise(state, view, predictor)
                found[name] = cells.count(side) / 2, cells.sum(side, squares) / 2
            if (name := f"{prefix}dispersion") in state.positives:
                softplus = log_one_plus_exp(state.logits.get(view, predictor))
                tables = self.tables(cells.rows.key(jax.random.fold_in(key, i)), state, view)
                found[name] = tables, cells.sum(sides["dispersion"], softplus)
        priors = self.model.hyperpriors()
        return {
            name: tuple(
                jnp.broadcast_arrays(priors[name].concentration + shape, priors[name].rate + rate)
            )  # type: ignore[misc]
            for name, (shape, rate) in found.items()
            if name in state.positives
        }

    def quadratics(
        self, key: PRNGKeyArray, state: FactorState, predictors: dict[str, Moments]
    ) -> tuple[FactorState, dict[str, Quadratic]]:
        """Update ω and any explicit logits, after which every view is as good as Gaussian."""
        found, logits = {}, dict(state.logits)
        for i, (view, predictor) in enumerate(predictors.items()):
            cells = self.cells(view)
            keys = jax.random.split(cells.rows.key(jax.random.fold_in(key, i)))
            if self.has_logits(view):
                logit = logits.get(view, predictor)
                precision, slope = self.augment(
                    keys[0], cells.values, self.trials(state, view), logit
                )
            if "noise_precision" in self.sides(view):
                noise, target = self.at_cells(state, view, "noise_precision"), cells.values
                if view in logits:
                    logits[view] = self.logit(
                        keys[1], slope + noise * predictor.mean, precision + noise
                    )
                    target = logits[view].mean
                precision, slope = noise, noise * target
            found[view] = Quadratic(cells.mask * precision, cells.mask * slope)
        return state._replace(logits=logits), found

    def expected_log_likelihood(self, state: FactorState, view: str, predictor: Moments) -> Array:
        """With q(ω) at its best, a lower bound on it; of values, the log likelihood itself."""
        cells, total = self.cells(view), jnp.zeros(())
        if "dispersion" in self.sides(view):
            geometric = jnp.exp(self.own(state, view, "dispersion").log)
            orders = self.over_counts(view, log_gamma_ratio, geometric)
            total += cells.over(self.sides(view)["dispersion"], orders)
            total -= cells.rows.total(self.distinct[view].log_factorials)
        if self.has_logits(view):
            logit = state.logits.get(view, predictor)
            total += cells.sum(
                None, self.logit_bound(cells.values, self.trials(state, view), logit)
            )
        if "noise_precision" in self.sides(view):
            noise, side = (
                self.own(state, view, "noise_precision"),
                self.sides(view)["noise_precision"],
            )
            squares = cells.sum(side, self.squared_noise(state, view, predictor))
            normalisers = cells.count(side) * (noise.log - jnp.log(2 * jnp.pi))
            total += cells.over(side, normalisers - noise.mean * squares) / 2
        return total

    def logit_bound(self, values: Array, trials: Any, logit: Moments) -> Array:
        """`x ψ − b log(1 + exp(ψ))`, as two terms that do not cancel."""
        ones, zeros = log_one_plus_exp(logit._replace(mean=-logit.mean)), log_one_plus_exp(logit)
        return -values * ones - (trials - values) * zeros

    def log_likelihood(self, sites: Sites) -> Float[Array, ""]:
        state, total = self.unpack(sites), jnp.zeros(())
        for view, link in self.links.items():
            if view in self.noisy_views:
                cells = self.cells(view)
                each = link.likelihood.observation(link.local(sites), cells.at).log_prob(
                    cells.values
                )
                total += cells.sum(None, jnp.where(cells.mask > 0, each, 0))
            else:
                predictor = self.predictor(state.beliefs, view)
                total += self.expected_log_likelihood(state, view, predictor)
        return total

    @abstractmethod
    def tables(self, key: PRNGKeyArray, state: FactorState, view: str) -> Array:
        """For each dispersion, the tables that its counts occupy."""

    @abstractmethod
    def augment(self, key: PRNGKeyArray, values: Array, trials: Any, logit: Moments) -> Quadratic:
        """ω and κ."""

    @abstractmethod
    def logit(self, key: PRNGKeyArray, slope: Array, precision: Array) -> Moments:
        """The explicit logits, from their normal conditional."""


def log_one_plus_exp(logit: Moments) -> Array:
    """Of a value, exactly. Otherwise the bound on its expectation that the best q(ω) gives."""
    size = logit.root_mean_square
    return (logit.mean + size) / 2 + jnp.log1p(jnp.exp(-size))
