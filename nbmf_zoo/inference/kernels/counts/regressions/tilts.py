"""The regression of the rows' tokens on their terms, with the scores integrated out.

It serves the prevalence, which has a regression for each component. It also serves the level that
a covariate's effects share, since raising all of a row's rates is the same as tilting all its
scores. Given the scores, that level could hardly move.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from nbmf_zoo.core.precision import matmul
from nbmf_zoo.core.sites import Sites
from nbmf_zoo.encoded.rows import Rows
from nbmf_zoo.inference.kernels.counts.components import ComponentKernel
from nbmf_zoo.inference.kernels.counts.regressions import steps
from nbmf_zoo.inference.kernels.counts.regressions.steps import Coefficients, Root
from nbmf_zoo.inference.kernels.counts.row_priors import Counts, RowPrior
from nbmf_zoo.inference.updates.gaussian import precision_root


@dataclass(frozen=True)
class Tilts:
    """Coefficients that tilt the scores' prior, under a normal prior of their own.

    Attributes:
        rows: The rows in hand.
        terms: Their terms.
        values: The present coefficients: a line for each component, or one that all share.
        precision: The precision of each term's prior.
    """

    rows: Rows
    terms: Float[Array, "rows terms"]
    values: Coefficients
    precision: Float[Array, " terms"]

    @classmethod
    def of_prevalence(cls, kernel: ComponentKernel, hyper: Sites) -> "Tilts":
        precision = jnp.asarray(kernel.model.prevalence.deviations) ** 2
        return cls(kernel.rows, kernel.prevalence_terms, hyper["prevalence"].T, precision)

    def change(self, step: Coefficients) -> Float[Array, "rows #rank"]:
        """Return what a step adds to the logarithm of each row's tilt."""
        return matmul(self.terms, step.T)

    def log_prior(self) -> Float[Array, " n"]:
        """Return the log prior of each line, but for a constant."""
        return -(self.precision * self.values**2).sum(axis=1) / 2

    def root(self, prior: RowPrior, counts: Counts) -> Root:
        """Return the root of the log density's curvature."""
        return self._root(prior.separated(counts).tilt_curvature(counts))

    def ascent(self, prior: RowPrior, counts: Counts) -> Coefficients:
        """Return a step that does not lower the log density."""
        separate, still = prior.separated(counts), 0 * self.values
        slope = self._slope(separate, counts, still)
        step = steps.newton(self.root(prior, counts), slope, self.terms, self.rows)
        return jnp.where(self._gain(separate, counts, step)[:, None] >= 0, step, 0)

    def draw(self, key: PRNGKeyArray, prior: RowPrior, counts: Counts) -> Coefficients:
        """Return a step that leaves the density invariant."""
        own, key = jax.random.split(key)
        prior = prior.separated(counts, self.rows.key(own))
        return steps.langevin(
            key,
            self._root(prior.usual_curvature(counts, self.rows) + 0 * counts),
            lambda step: self._slope(prior, counts, step),
            lambda step: self._gain(prior, counts, step),
        )

    def _sums(self, by_row: Counts, features: Float[Array, "rows width"]) -> Array:
        """Return each line's sum over the rows of their features, weighted `by_row`."""
        by_row = by_row if len(self.values) > 1 else by_row.sum(axis=1, keepdims=True)
        return self.rows.total(matmul(self.rows.only(by_row).T, features))

    def _root(self, curvature: Counts) -> Root:
        gram = self._sums(curvature, steps.pairs_of(self.terms))
        return precision_root(gram.reshape(*self.values.shape, -1), self.precision)

    def _slope(self, prior: RowPrior, counts: Counts, step: Coefficients) -> Coefficients:
        slopes = prior.tilted(self.change(step)).tilt_slope(counts)
        return self._sums(slopes, self.terms) - self.precision * (self.values + step)

    def _gain(self, prior: RowPrior, counts: Counts, step: Coefficients) -> Float[Array, " n"]:
        gains = self._sums(prior.tilt_gain(counts, self.change(step)), jnp.ones((len(counts), 1)))
        return gains[:, 0] - (self.precision * step * (self.values + step / 2)).sum(axis=1)
