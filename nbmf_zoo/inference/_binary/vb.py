"""Uncollapsed mean-field variational Bayes: the binary ICA of Kabán and Bingham (2008)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.special import digamma
from jaxtyping import Array, Float, PRNGKeyArray

from nbmf_zoo.inference._binary.aspects import AspectKernel, Counts, Priors, outcome_probabilities
from nbmf_zoo.inference._binary.em_start import em_start
from nbmf_zoo.inference._binary.responsibilities import expected_counts, smallest_weight
from nbmf_zoo.inference._concentrations import fit_concentration, log_evidence, log_hyperprior
from nbmf_zoo.inference._contract import Kernel, Optimiser
from nbmf_zoo.inference._registry import register
from nbmf_zoo.models import BetaDir, DirBeta
from nbmf_zoo.models._cells import Sites


class VbState(NamedTuple):
    """q(scores) and q(loadings) have the parameters `priors + counts`; q(z) gives `next_counts`."""

    counts: Counts
    priors: Priors
    next_counts: Counts


@register(BetaDir, "vb")
@register(DirBeta, "vb")
class BinaryIca(AspectKernel[VbState], Optimiser[VbState]):
    """The objective is the evidence lower bound, plus the log hyperprior of what is learned."""

    @classmethod
    def for_rows(cls) -> type[Kernel]:
        return cls

    def start(self, key: PRNGKeyArray) -> Sites:
        return em_start(self, key)

    def init(self, key: PRNGKeyArray, start: Sites) -> VbState:
        scores, outcomes, priors = self.unpack(start)
        counts, _ = expected_counts(self.cells, scores, outcomes)
        return VbState(counts, priors, counts)

    def step(self, key: PRNGKeyArray, state: VbState) -> tuple[VbState, Float[Array, ""]]:
        counts = state.next_counts
        priors, bound = self._fit_priors(counts, state.priors)
        if "scores" in self.known:
            log_scores = jnp.log(self.known["scores"])
        else:
            log_scores = _expected_log(counts.rows + priors.rows)
            bound -= _divergence(counts.rows, priors.rows, log_scores)
        if "loadings" in self.known:
            log_outcomes = jnp.log(outcome_probabilities(self.known["loadings"]))
        else:
            log_outcomes = _expected_log(counts.outcomes + priors.outcomes)
            bound -= _divergence(counts.outcomes, priors.outcomes, log_outcomes)
        next_counts, log_totals = self._share_cells(log_scores, log_outcomes)
        return VbState(counts, priors, next_counts), bound + log_totals

    def estimate(self, state: VbState) -> Sites:
        return self.mean_factors(state.counts, state.priors)

    def draw(self, key: PRNGKeyArray, state: VbState) -> Sites:
        return self.draw_factors(key, state.counts, state.priors)

    def statistics(self, state: VbState) -> Array:
        return state.next_counts.rows if self.transposed else state.next_counts.outcomes

    def _fit_priors(self, counts: Counts, priors: Priors) -> tuple[Priors, Array]:
        """With q(z) held, the bound at the best q(factors) is the evidence of the counts."""
        rows, outcomes, density = priors.rows, priors.outcomes, jnp.zeros(())
        if "gamma" in self.learned:
            rows = fit_concentration(rows, counts.rows, self.row_hyperprior)
            density += log_hyperprior(self.row_hyperprior, rows).sum()
        if self.learned - {"gamma"}:
            hyperprior, learned = self.outcome_hyperprior
            outcomes = fit_concentration(outcomes, counts.outcomes, hyperprior, learned)
            density += (learned * log_hyperprior(hyperprior, outcomes)).sum()
        return Priors(rows, outcomes), density

    def _share_cells(self, log_scores: Array, log_outcomes: Array) -> tuple[Counts, Array]:
        """exp(digamma(0.01)) underflows, so the largest weights are scaled to 1 first."""
        row_shift = log_scores.max(axis=1, keepdims=True)
        floor = jnp.log(smallest_weight(log_scores))
        column_shift = log_outcomes.max(axis=1, keepdims=True)
        column_shift = jnp.where(column_shift > -jnp.inf, column_shift, floor)
        counts, log_totals = expected_counts(
            self.cells, jnp.exp(log_scores - row_shift), jnp.exp(log_outcomes - column_shift)
        )
        shifts = (counts.rows * row_shift).sum() + (counts.outcomes * column_shift).sum()
        return counts, log_totals + shifts


def _expected_log(concentration: Array) -> Array:
    return digamma(concentration) - digamma(concentration.sum(axis=-1, keepdims=True))


def _divergence(counts: Array, prior: Array, expected_log: Array) -> Float[Array, ""]:
    """KL(Dirichlet(prior + counts), Dirichlet(prior)), summed over the groups."""
    return (counts * expected_log).sum() - log_evidence(counts, prior).sum()
