"""The regression of each column's counts on the covariates, given both factors.

A cell's multiplier is the same for all its components, so the tokens play no part here. Under the
prior, a term's effects are independent around a *level* that they share.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float, PRNGKeyArray

from nbmf_zoo.core.precision import matmul
from nbmf_zoo.core.sites import Sites
from nbmf_zoo.distributions import sample_gamma
from nbmf_zoo.encoded.every_cell import Pair, in_block, over_cells
from nbmf_zoo.inference.kernels.counts.components import ComponentKernel
from nbmf_zoo.inference.kernels.counts.regressions import steps
from nbmf_zoo.inference.kernels.counts.regressions.steps import Coefficients, Root
from nbmf_zoo.inference.kernels.counts.regressions.tilts import Tilts
from nbmf_zoo.inference.updates.gaussian import precision_root
from nbmf_zoo.models import effect_hyperprior

_START_ITERATIONS = 15

# From some cells' counts, their means, and the change that a step makes to their log means, to a
# number for each.
OfCells = Callable[[Array, Array, Array], Array]


@dataclass(frozen=True)
class Effects:
    """The updates of the sites `effects` and `effect_precision`.

    Attributes:
        kernel: The kernel, which supplies the model and the data.
        hyper: The present values of those sites. With a `dispersion` among them, the counts are
            negative binomial.
    """

    kernel: ComponentKernel
    hyper: Sites

    @property
    def values(self) -> Coefficients:
        """The effects, transposed, and zero in any padding."""
        return self.kernel._real_columns.only(self.hyper["effects"].T)

    @property
    def level(self) -> Tilts:
        """The regression that moves all the effects of a term at once."""
        kernel, columns = self.kernel, self.kernel._real_columns
        variance = kernel.model._shared_spread**2 + 1 / (columns.count * self._precision)
        mean = columns.sum(self.values) / columns.count
        terms = kernel.model.constants(kernel.data)["covariates"]
        return Tilts(kernel.rows, terms, mean[None], 1 / variance)

    def plus(self, step: Coefficients) -> Sites:
        """Return all the sites in `hyper`, after a step of the effects."""
        return self.hyper | {"effects": self.kernel._real_columns.only(self.values + step).T}

    def log_prior(self) -> Float[Array, ""]:
        """Return the log prior of the effects at their precision, but for a constant."""
        squares = self.kernel._real_columns.sum((self.values - self.level.values) ** 2)
        return self.level.log_prior().sum() - (self._precision * squares).sum() / 2

    def root(self, factors: Pair) -> Root:
        """Return the root of each column's Fisher information, with that of the prior."""
        return self._root(lambda _, means, __: means * self._weight(means), factors)

    def ascent(self, factors: Pair) -> Sites:
        """Return the sites after a scoring step, which cannot lose for Poisson cells."""
        return self.plus(self.step(factors, self.root(factors)))

    def step(self, factors: Pair, root: Root) -> Coefficients:
        """Return the scoring step for the information that has this root."""
        slope = self._slope(factors, self._centre, 0 * self.values)
        return steps.newton(root, slope, self.level.terms, self.kernel.rows)

    def draw(self, key: PRNGKeyArray, factors: Pair) -> Sites:
        """Return the sites after drawing the level, the precision, and then the effects."""
        keys, level, columns = jax.random.split(key, 3), self.level, self.kernel._real_columns
        share = self.kernel.model._shared_spread**2 * level.precision
        deviation = jnp.sqrt(share / (columns.count * self._precision))
        centre = self._centre + deviation * jax.random.normal(keys[0], share.shape)
        if "effect_precision" not in self.kernel.known:
            drawn = sample_gamma(keys[1], *self._gamma((self.values - centre) ** 2))
            self = replace(self, hyper=self.hyper | {"effect_precision": drawn})
        if "effects" in self.kernel.known:
            return self.hyper

        def gain(step: Coefficients) -> Float[Array, " columns"]:
            of_cells = self._sums(self._of_gain, lambda terms: 1 + 0 * terms[:, :1], factors, step)
            return of_cells[:, 0] - (
                self._precision * step * (self.values - centre + step / 2)
            ).sum(1)

        # The counts stand in for their means, so that the proposal's shape ignores the effects.
        root = self._root(lambda counts, *_: counts * self._weight(counts), factors)
        return self.plus(
            steps.langevin(keys[2], root, lambda s: self._slope(factors, centre, s), gain)
        )

    @classmethod
    def without_components(cls, kernel: ComponentKernel) -> Sites:
        """Return the effects on a single component, and their precision by empirical Bayes."""
        data, columns = kernel.data, kernel._real_columns
        totals = columns.only(kernel.rows.total(data.design.counts.sum(axis=0)))[:, None]  # type: ignore[union-attr]
        tiny = jnp.finfo(totals.dtype).eps

        def iteration(_: Array, old: tuple[Array, Sites]) -> tuple[Array, Sites]:
            scores = data.totals / (kernel.row_exposure(old[0], old[1]) + tiny)
            words = totals / (kernel.word_exposure(scores, old[1]) + tiny)
            new = cls(kernel, cls(kernel, old[1]).ascent((scores, words)))
            root = new.root((scores, words))
            covariances = cho_solve((root, True), jnp.eye(root.shape[1]) + 0 * root)
            squares = (new.values - new._centre) ** 2 + jnp.diagonal(covariances, 0, 1, 2)
            return words, new.hyper | {"effect_precision": jnp.divide(*new._gamma(squares))}

        precision = jnp.asarray(kernel.model.terms.deviations, float) ** 2
        none = {"effects": jnp.zeros((len(precision), len(totals))), "effect_precision": precision}
        return lax.fori_loop(0, _START_ITERATIONS, iteration, (totals / totals.sum(), none))[1]

    @property
    def _precision(self) -> Float[Array, " terms"]:
        return self.hyper["effect_precision"]

    @property
    def _centre(self) -> Float[Array, " terms"]:
        """The mean of the level, given the effects."""
        level = self.level
        return level.values[0] * self.kernel.model._shared_spread**2 * level.precision

    def _gamma(self, squares: Coefficients) -> tuple[Array, Array]:
        """Return the precisions' shape and rate, given the effects' squares about the level."""
        prior, columns = effect_hyperprior(self.kernel.model.terms), self.kernel._real_columns
        rate = prior.rate + columns.sum(squares) / 2
        return prior.concentration + columns.count / 2 + 0 * rate, rate

    def _weight(self, means: Array) -> Array | float:
        """Return the share of a Poisson count's information that a count of this mean holds."""
        r = self.hyper.get("dispersion")
        return 1.0 if r is None else r / (r + means)

    def _of_gain(self, counts: Array, means: Array, change: Array) -> Array:
        """Return the rise in the cells' log likelihood."""
        r, more = self.hyper.get("dispersion"), means * jnp.expm1(change)
        return counts * change - (
            more if r is None else (counts + r) * jnp.log1p(more / (r + means))
        )

    def _root(self, information: OfCells, factors: Pair) -> Root:
        gram = self._sums(information, steps.pairs_of, factors, 0 * self.values)
        return precision_root(gram.reshape(*self.values.shape, -1), self._precision)

    def _slope(self, factors: Pair, centre: Array, step: Coefficients) -> Coefficients:
        def of_cells(counts: Array, means: Array, _: Array) -> Array:
            return (counts - means) * self._weight(means)

        moved = replace(self, hyper=self.plus(step))
        found = moved._sums(of_cells, lambda terms: terms, factors, step)
        return found - self._precision * (moved.values - centre)

    def _sums(
        self, of_cells: OfCells, features: Callable[[Array], Array], factors: Pair, step: Array
    ) -> Float[Array, "columns width"]:
        """Return each column's sum, over its observed cells, of their numbers times the features.

        Poisson cells of one pattern add up to one cell. Negative binomial ones are each visited.
        """
        data: Any = self.kernel.data
        rows, words = self.kernel.rows, factors[1]
        table, pattern, _ = multipliers = data.multipliers(self.hyper)
        scores, terms = rows.only(factors[0]), data.design.terms
        changes, own = matmul(terms, step.T), features(terms)
        if "dispersion" not in self.hyper:
            sums = matmul(multipliers.pooled(scores), words.T)
            if (gaps := data.missing) is not None:
                unseen = gaps.values * gaps.at.product(scores, words.T)
                sums = jnp.maximum(sums.at[pattern[gaps.rows], gaps.columns].add(-unseen), 0)
            cells = of_cells(data.design.counts, table * sums, changes)
            return rows.total(lax.optimization_barrier(matmul(own.T, cells)).T)

        def of_block(number: Array, counts: Array, _: Array, rates: Array) -> tuple[Array, float]:
            here = in_block(pattern, number, len(counts))
            return of_cells(counts, table[here] * rates, changes[here]), 0.0

        summed = rows.only(own[pattern]), jnp.zeros((len(words), own.shape[1]))
        return rows.total(over_cells(data, of_block, summed, (scores, words))[1])
