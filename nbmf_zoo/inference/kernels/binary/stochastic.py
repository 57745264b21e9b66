"""Binary ICA on a stream: each column's expected ones and zeros are a running average."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from nbmf_zoo.core.sites import Sites
from nbmf_zoo.inference.base.registry import register
from nbmf_zoo.inference.base.stochastic import Running, Stochastic, blend, momentum
from nbmf_zoo.inference.kernels.binary.aspects import Counts, Priors, shares
from nbmf_zoo.inference.kernels.binary.responsibilities import expect, expected_counts
from nbmf_zoo.inference.kernels.binary.vb import BinaryIca, VbState, expected_logs, weights_of
from nbmf_zoo.models import BetaDir


class Aspects(NamedTuple):
    outcomes: Float[Array, "columns rank 2"]
    priors: Priors


@register(BetaDir, "stochastic_vb")
class StochasticIca(Stochastic[Aspects]):
    batch = BinaryIca

    def first(self, key: PRNGKeyArray, start: Sites) -> Aspects:
        scores, outcomes, priors = self.vb.unpack(start)
        cells = expect(self.vb, scores, outcomes)[0].outcomes.sum(axis=-1, keepdims=True)
        return Aspects(cells * outcomes, priors)

    def infer(self, key: PRNGKeyArray, shared: Aspects) -> VbState:
        """From even weights, since a sparse prior would hold a row wherever it started.

        A cell says little about its component, so plain updates would need hundreds of rounds.
        """
        outcomes = weights_of(expected_logs(shared.outcomes + shared.priors.outcomes))[0]

        def cells(weights: Array) -> Array:
            return expected_counts(self.vb.cells, weights, outcomes)[0].rows

        def update(i: Any, last: tuple[Array, Array]) -> tuple[Array, Array]:
            now, before = (counts + shared.priors.rows for counts in last)
            ahead = shares(now * (now / before) ** momentum(i)) * now.sum(axis=1, keepdims=True)
            return cells(weights_of(expected_logs(ahead))[0]), last[0]

        even = cells(jnp.ones((self.data.shape[0], self.model.rank)))
        rows, _ = lax.fori_loop(0, self.row_iterations, update, (even, even))
        counts = Counts(rows, shared.outcomes)
        return VbState(counts, shared.priors, counts)

    def learn(
        self, key: PRNGKeyArray, state: Running, inferred: VbState, rate: Array
    ) -> tuple[Aspects, Float[Array, ""]]:
        (_, priors, counts), bound = self.vb.share_cells(inferred.counts, inferred.priors)
        outcomes = blend(state.shared.outcomes, counts.outcomes, rate)
        fitted = self.vb.fit_priors(counts._replace(outcomes=outcomes), priors)
        return Aspects(outcomes, blend(priors, fitted, rate)), bound
