"""Uncollapsed mean-field variational Bayes: the binary ICA of Kabán and Bingham (2008)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.special import digamma
from jaxtyping import Array, Float, PRNGKeyArray

from nbmf_zoo.core.sites import Sites
from nbmf_zoo.inference.base.contract import Optimiser
from nbmf_zoo.inference.base.registry import register
from nbmf_zoo.inference.kernels.binary.aspects import (
    Counts,
    Priors,
    outcome_probabilities,
)
from nbmf_zoo.inference.kernels.binary.em_start import EmStarted
from nbmf_zoo.inference.kernels.binary.responsibilities import expect, smallest_weight
from nbmf_zoo.inference.updates.concentrations import (
    fit_concentration,
    log_evidence,
    log_hyperprior,
)
from nbmf_zoo.models import BetaDir, DirBeta, Model


class VbState(NamedTuple):
    """The factorised approximation q(scores) q(loadings) q(z), where z is each cell's component.

    Attributes:
        counts: Added to `priors`, these are the parameters of q(scores) and q(loadings).
        priors: The hyperparameters, given or fitted.
        next_counts: The expected counts under q(z), which the next step takes as its `counts`.
    """

    counts: Counts
    priors: Priors
    next_counts: Counts


@register(BetaDir, "vb")
@register(DirBeta, "vb")
class BinaryIca(EmStarted[VbState], Optimiser[VbState], reads_bits=True):
    """Coordinate ascent on the evidence lower bound, plus the log hyperprior of what is learned.

    A step fits the learned hyperparameters to the expected counts, sets q(scores) and q(loadings)
    from those counts, and then updates q(z). A factor in `fixed` is used as it is, in place of its
    q. The hyperparameters of that factor's prior must then be given or held too.
    """

    splits = _pads = _pads_rank = True

    @classmethod
    def predicts_from_means(cls, model: Model) -> bool:
        return True

    def check_fixed(self) -> None:
        # `fit_priors` integrates the factors out, which is wrong for one that is held.
        for factor, names in (("scores", {"gamma"}), ("loadings", {"alpha", "beta"})):
            if self.turned_name(factor) in self.fixed and (free := names & self.learned):
                needed = " and ".join(sorted(map(self.turned_name, free)))
                raise ValueError(
                    f"This method cannot learn the prior of the {self.turned_name(factor)} while "
                    f"it holds them fixed. Give {needed} to the model, or in fixed."
                )

    def init(self, key: PRNGKeyArray, start: Sites) -> VbState:
        scores, outcomes, priors = self.unpack(start)
        counts, _ = expect(self, scores, outcomes)
        return VbState(counts, priors, counts)

    def step(self, key: PRNGKeyArray, state: VbState) -> tuple[VbState, Float[Array, ""]]:
        return self.share_cells(state.next_counts, self.fit_priors(state.next_counts, state.priors))

    def share_cells(self, counts: Counts, priors: Priors) -> tuple[VbState, Float[Array, ""]]:
        """Return the state with the best q(z) for these counts and priors, and its objective."""
        (mixed, other), bound = self.sides, self._log_hyperprior(priors)
        if "scores" in self.known:
            log_scores = jnp.log(self.known["scores"])
        else:
            log_scores = expected_logs(counts.rows + priors.rows)
            bound -= mixed.total(_divergence(counts.rows, priors.rows, log_scores))
        if "loadings" in self.known:
            log_outcomes = jnp.log(outcome_probabilities(self.known["loadings"]))
        else:
            log_outcomes = expected_logs(counts.outcomes + priors.outcomes)
            bound -= other.total(_divergence(counts.outcomes, priors.outcomes, log_outcomes))
        (scores, row_shift), (outcomes, column_shift) = map(weights_of, (log_scores, log_outcomes))
        following, log_totals = expect(self, scores, outcomes)
        # The shifts took this much out of `log_totals`.
        bound += mixed.total((following.rows * row_shift).sum())
        bound += other.total((following.outcomes * column_shift).sum())
        return VbState(counts, priors, following), bound + log_totals

    def estimate(self, state: VbState) -> Sites:
        return self.mean_factors(state.counts, state.priors)

    def draw(self, key: PRNGKeyArray, state: VbState) -> Sites:
        return self.draw_factors(key, state.counts, state.priors)

    def fit_priors(self, counts: Counts, priors: Priors) -> Priors:
        """Return the priors after one step that raises the objective in the learned ones.

        With q(z) held and both other factors of q at their best, the bound depends on the priors
        only through the evidence of the expected counts. So that is what the step raises.
        """
        (rows, outcomes), (mixed, other) = priors, self.sides
        if "gamma" in self.learned:
            real = self._components.real
            rows = fit_concentration(rows, counts.rows, self.row_hyperprior, real, mixed.total)
        if self.learned - {"gamma"}:
            outcomes = fit_concentration(
                outcomes, counts.outcomes, *self.outcome_hyperprior, other.total
            )
        return Priors(rows, outcomes)

    def _log_hyperprior(self, priors: Priors) -> Float[Array, ""]:
        (hyperprior, learned), only = self.outcome_hyperprior, self._components.only
        density = only((learned * log_hyperprior(hyperprior, priors.outcomes)).T).sum()
        if "gamma" in self.learned:
            density += only(log_hyperprior(self.row_hyperprior, priors.rows)).sum()
        return density


def weights_of(
    logs: Float[Array, "lines rank *outcomes"],
) -> tuple[Float[Array, "lines rank *outcomes"], Float[Array, "lines 1 *outcomes"]]:
    """Return `exp(logs - shift)` and the shift, which makes each line's largest weight 1.

    The maximum is over the components, so the shift does not change how a cell is shared. Without
    it a sparse prior's weights would underflow, as `exp(digamma(0.01))` does in float32.
    """
    shift = logs.max(axis=1, keepdims=True)
    shift = jnp.where(shift > -jnp.inf, shift, jnp.log(smallest_weight(logs)))
    return jnp.exp(logs - shift), shift


def expected_logs(concentration: Float[Array, "*batch k"]) -> Float[Array, "*batch k"]:
    """Return E[log p] for Dirichlet vectors p along the last axis."""
    return digamma(concentration) - digamma(concentration.sum(axis=-1, keepdims=True))


def _divergence(
    counts: Float[Array, "lines *batch k"],
    prior: Float[Array, "*batch k"],
    expected_log: Float[Array, "lines *batch k"],
) -> Float[Array, ""]:
    """Return KL(Dirichlet(prior + counts), Dirichlet(prior)), summed over all the vectors."""
    return (counts * expected_log).sum() - log_evidence(counts, prior).sum()
