"""The likelihood of each view, and its reduction to a quadratic in the cells' predictors.

A Gaussian likelihood is such a quadratic already. The Bernoulli and the negative binomial are
proportional to `exp(x ψ) / (1 + exp(ψ))^b`, which becomes one given a Pólya-Gamma variable ω
(Eq 2). So the factors have the same update under every likelihood.

Sampling and mean-field inference differ only in whether they draw a variable or take its
expectation. The functions here are therefore handed that step by the kernel.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray
from scipy.special import gammaln

from nbmf_zoo.core.sites import Sites
from nbmf_zoo.data import Cells
from nbmf_zoo.distributions import log_gamma_ratio, standard_below
from nbmf_zoo.encoded.observed import Observed
from nbmf_zoo.encoded.sparse import Entries
from nbmf_zoo.inference.kernels.factors.graph import (
    FactorState,
    Graph,
    Moments,
    PerCell,
    PerLine,
    Positive,
)


class Quadratic(NamedTuple):
    """Each cell adds `slope ψ − precision ψ² / 2` to the log density of its predictor ψ.

    Attributes:
        precision: The paper's ω, or τ under normal noise.
        slope: The paper's κ, or τ x under normal noise.
    """

    precision: PerCell
    slope: PerCell

    def less(self, offset: PerCell | float) -> "Quadratic":
        """Return the quadratic in what is left of the predictor without a known offset."""
        if isinstance(offset, float):
            return self
        return Quadratic(self.precision, self.slope - self.precision * offset)


# From a key, the cells' values x, their trials b and their logits, to ω and κ.
Augment = Callable[[PRNGKeyArray, Array, Array | float, Moments], Quadratic]
# From a key, and the slope and precision of the explicit logits' conditional, to those logits.
UpdateLogits = Callable[[PRNGKeyArray, Array, Array], Moments]
# From the cells' values x, their trials b and their logits, to a bound like `logit_bound`.
LogitBound = Callable[[Array, Array | float, Moments], Array]
# From dispersions and counts, to a term for each pair.
OfCount = Callable[[Array, Array], Array]


def log_one_plus_exp(logit: Moments) -> PerCell:
    """Return `log(1 + exp(ψ))` for a value, and an upper bound on its expectation otherwise.

    The bound is the one that the best q(ω) gives: `E ψ / 2 + log(2 cosh(η / 2))`, with η² = E ψ².
    """
    size = logit.root_mean_square
    return (logit.mean + size) / 2 + jnp.log1p(jnp.exp(-size))


def logit_bound(values: PerCell, trials: PerCell | float, logit: Moments) -> PerCell:
    """Return `x ψ − b log(1 + exp(ψ))` for a value, and a lower bound on its expectation otherwise.

    It is computed as two terms of the same sign, so that nothing cancels where ψ is large.
    """
    ones, zeros = log_one_plus_exp(logit._replace(mean=-logit.mean)), log_one_plus_exp(logit)
    return -values * ones - (trials - values) * zeros


class DistinctCounts(NamedTuple):
    """The non-zero counts of a view, each listed once for each dispersion under which it occurs.

    Counts repeat a great deal, so a sum over this list needs far fewer Gamma functions than a sum
    over the cells.

    Attributes:
        lines: The index of the dispersion that each entry belongs to.
        counts: Each entry's count.
        times: How many cells have that count and that dispersion. It is 0 for padding.
        log_factorials: The sum of `log x!` over the cells.
    """

    lines: Int[Array, " entries"]
    counts: Float[Array, " entries"]
    times: Float[Array, " entries"]
    log_factorials: Float[Array, ""]

    @classmethod
    def of(cls, cells: Observed, side: int | None) -> "DistinctCounts":
        """List the counts on the host. The dispersion varies along `side`, or is shared."""
        values = np.asarray(cells.values)
        found = np.nonzero(values)
        lines: np.ndarray | int = 0
        if side is not None:
            lines = found[side] if values.ndim == 2 else np.asarray(cells.at[side])[found]
        # As one complex number, a pair of line and count can be sorted and compared at once.
        pairs, times = np.unique(lines + 1j * values[found].astype(float), return_counts=True)
        listed, weights = (
            Entries.of(Cells(pairs.real, times, v), cells.rows._steps) for v in (pairs.imag, times)
        )
        constant = np.asarray((times * gammaln(pairs.imag + 1)).sum(), values.dtype)
        return cls(listed.rows, listed.values, weights.values, jax.device_put(constant))

    def sum(self, of_count: OfCount, dispersion: PerLine) -> PerLine:
        """Return `of_count(dispersion, count)`, summed over each dispersion's non-zero cells."""
        terms = self.times * of_count(dispersion.ravel()[self.lines], self.counts)
        return jax.ops.segment_sum(terms, self.lines, dispersion.size).reshape(dispersion.shape)


@dataclass(frozen=True)
class Likelihood:
    """The terms that the cells of one view add to the log density.

    Attributes:
        graph: The graph that the view is part of.
        view: The view's name.
        distinct: The distinct counts of every negative binomial view, by name.
    """

    graph: Graph
    view: str
    distinct: dict[str, DistinctCounts]

    @property
    def cells(self) -> Observed:
        return self.graph.cells(self.view)

    @property
    def sides(self) -> dict[str, int | None]:
        """The side along which `noise_precision` and `dispersion` vary, where the view has them."""
        return self.graph.sides(self.view)

    @property
    def has_logits(self) -> bool:
        """Whether the cells are Bernoulli or negative binomial, and so need ω."""
        return self.graph.links[self.view].likelihood._has_logits

    @property
    def has_explicit_noise(self) -> bool:
        """Whether each cell has a logit of its own, normal about its predictor (section 4.2)."""
        return self.has_logits and "noise_precision" in self.sides

    def site(self, name: str) -> str:
        """Return the model's name for this view's `noise_precision` or `dispersion`."""
        return self.graph.links[self.view].prefix + name

    def positive(self, state: FactorState, name: str) -> Positive:
        """Return this view's `noise_precision` or `dispersion`, learned or known."""
        return self.graph.positive(state, self.site(name))

    def at_cells(self, state: FactorState, name: str) -> PerCell:
        """Return the value or mean of `noise_precision` or `dispersion` in each cell."""
        return self.cells.spread(self.sides[name], self.positive(state, name).mean)

    def trials(self, state: FactorState) -> PerCell | float:
        """Return the paper's b: 1 for a Bernoulli cell, and x + r for a negative binomial one."""
        if "dispersion" not in self.sides:
            return 1.0
        return self.cells.values + self.at_cells(state, "dispersion")

    def logit(self, state: FactorState, predictor: Moments) -> Moments:
        """Return the cells' logits: their own under explicit noise, and otherwise the predictor."""
        return state.logits.get(self.view, predictor)

    @property
    def weights(self) -> PerCell | float:
        """The factor on the noise's precision in each cell, which follows any known deviations."""
        return self.graph.links[self.view].likelihood._weights(self.cells)

    def cell_precision(self, state: FactorState) -> PerCell:
        """Return the precision of the normal noise in each cell."""
        return self.at_cells(state, "noise_precision") * self.weights

    def target(self, state: FactorState, predictor: Moments) -> tuple[Moments, PerCell | None]:
        """Return what ψ is fitted to under normal noise, and the entropy of any censored cell.

        That is a cell's value or its explicit logit. Under a limit it is the true value, whose best
        q is a truncated normal. The entropy is in the noise's units, as the Jacobian is left out.
        """
        values, censored = self.cells.values, self.cells.fact("censored")
        if censored is None:
            return state.logits.get(self.view, Moments(values)), None
        deviation = jax.lax.rsqrt(self.cell_precision(state))
        mean, variance, entropy = standard_below((values - predictor.mean) / deviation)
        mean = jnp.where(censored, predictor.mean + deviation * mean, values)
        entropy -= jnp.log(self.at_cells(state, "noise_precision")) / 2
        return Moments(mean, censored * deviation**2 * variance), censored * entropy

    def squared_noise(self, state: FactorState, predictor: Moments) -> PerCell:
        """Return the expected squared distance of each `target` from ψ, times the cell's weight."""
        target = self.target(state, predictor)[0]
        squares = (target.mean - predictor.mean) ** 2 + target.variance + predictor.variance
        return self.weights * squares

    def over_counts(self, of_count: OfCount, dispersion: PerLine) -> PerLine:
        """Return `of_count(dispersion, count)`, summed over each dispersion's non-zero cells.

        The sum takes in the rows that are not in hand.
        """
        sums = self.distinct[self.view].sum(of_count, dispersion)
        return self.cells.joined(self.sides["dispersion"], sums)

    def expected_log_density(
        self, state: FactorState, predictor: Moments, bound: LogitBound = logit_bound
    ) -> Float[Array, ""]:
        """Return the expected log density of the cells and of any explicit logits.

        It is exact for plain values and for a Gaussian view. Otherwise it is a lower bound, which
        takes the terms in the logits from `bound`.
        """
        cells, model = self.cells, self.graph.links[self.view].likelihood
        total = jnp.zeros(()) + model._log_jacobian(cells)
        if "dispersion" in self.sides:
            geometric = jnp.exp(self.positive(state, "dispersion").log)
            orders = self.over_counts(log_gamma_ratio, geometric)
            total += cells.over(self.sides["dispersion"], orders)
            total -= cells.rows.total(self.distinct[self.view].log_factorials)
        if self.has_logits:
            each = bound(cells.values, self.trials(state), self.logit(state, predictor))
            total += cells.sum(None, each)
        if "noise_precision" in self.sides:
            noise, side = self.positive(state, "noise_precision"), self.sides["noise_precision"]
            squares = cells.sum(side, self.squared_noise(state, predictor))
            normalisers = cells.count(side) * (noise.log - jnp.log(2 * jnp.pi))
            total += cells.over(side, normalisers - noise.mean * squares) / 2
            if (entropy := self.target(state, predictor)[1]) is not None:
                total += cells.sum(None, entropy)
        return total


def log_likelihood(
    graph: Graph, likelihoods: dict[str, Likelihood], sites: Sites
) -> Float[Array, ""]:
    """Return the log likelihood of all the views at these values of the sites."""
    state, total = graph.unpack(sites), jnp.zeros(())
    for view, likelihood in likelihoods.items():
        if likelihood.has_explicit_noise:
            # The logits are not among the sites, and the model's declaration integrates them out.
            link, cells = graph.links[view], likelihood.cells
            own = link.local(sites) | link.likelihood.constants(cells)
            if graph.terms:
                own["effects"] = sites["effects"]
            each = link.likelihood.observation(own, cells.at).log_prob(cells.values)
            total += cells.sum(None, jnp.where(cells.mask > 0, each, 0))
        else:
            total += likelihood.expected_log_density(state, graph.predictor(state, view))
    return total


def as_quadratics(
    likelihoods: dict[str, Likelihood],
    key: PRNGKeyArray,
    state: FactorState,
    predictors: dict[str, Moments],
    augment: Augment,
    update_logits: UpdateLogits,
) -> tuple[FactorState, dict[str, Quadratic]]:
    """Update ω and any explicit logits, given which every view is quadratic in its predictor.

    The factors then see an explicit logit as they would see the value of a Gaussian cell.

    Returns:
        The state with its new logits, and each view's quadratic, which is 0 in missing cells.
    """
    found = of_cells(likelihoods, key, state, predictors, augment)
    state = with_new_logits(likelihoods, key, state, predictors, found, update_logits)
    for view, logit in state.logits.items():
        noise = likelihoods[view].cells.mask * likelihoods[view].at_cells(state, "noise_precision")
        found[view] = Quadratic(noise, noise * logit.mean)
    return state, found


def of_cells(
    likelihoods: dict[str, Likelihood],
    key: PRNGKeyArray,
    state: FactorState,
    predictors: dict[str, Moments],
    augment: Augment,
) -> dict[str, Quadratic]:
    """Update ω, and return each view's quadratic in its explicit logits, or else its predictor."""
    found = {}
    for i, (view, predictor) in enumerate(predictors.items()):
        likelihood = likelihoods[view]
        cells = likelihood.cells
        if likelihood.has_logits:
            logit, own = likelihood.logit(state, predictor), _keys(likelihood, key, i)[0]
            precision, slope = augment(own, cells.values, likelihood.trials(state), logit)
        else:
            precision = likelihood.cell_precision(state)
            slope = precision * likelihood.target(state, predictor)[0].mean
        found[view] = Quadratic(cells.mask * precision, cells.mask * slope)
    return found


def with_new_logits(
    likelihoods: dict[str, Likelihood],
    key: PRNGKeyArray,
    state: FactorState,
    predictors: dict[str, Moments],
    quadratics: dict[str, Quadratic],
    update_logits: UpdateLogits,
) -> FactorState:
    """Return the state with its explicit logits updated, given the result of `of_cells`.

    An explicit logit has the precision `ω + τ` and the slope `κ + τ ψ` (section 4.2.1). `key` may
    be the one that `of_cells` had.
    """
    logits = dict(state.logits)
    for i, (view, predictor) in enumerate(predictors.items()):
        if view in logits:
            likelihood, (precision, slope) = likelihoods[view], quadratics[view]
            noise, own = likelihood.at_cells(state, "noise_precision"), _keys(likelihood, key, i)[1]
            logits[view] = update_logits(own, slope + noise * predictor.mean, precision + noise)
    return state._replace(logits=logits)


def _keys(likelihood: Likelihood, key: PRNGKeyArray, number: int) -> PRNGKeyArray:
    """Return the keys of the view with this number: one for ω, and one for explicit logits."""
    return jax.random.split(likelihood.cells.rows.key(jax.random.fold_in(key, number)))
