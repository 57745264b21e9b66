"""Binary ICA on a stream: each column's expected ones and zeros are a running average."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from nbmf_zoo.core.sites import Sites
from nbmf_zoo.inference.base.registry import register
from nbmf_zoo.inference.base.stochastic import Running, Stochastic, blend, momentum
from nbmf_zoo.inference.kernels.binary.aspects import Counts, Priors, outcome_probabilities, shares
from nbmf_zoo.inference.kernels.binary.responsibilities import expect, expected_counts
from nbmf_zoo.inference.kernels.binary.vb import BinaryIca, VbState, expected_logs, weights_of
from nbmf_zoo.models import BetaDir, Model


class Aspects(NamedTuple):
    """What the blocks of a stream share.

    Attributes:
        outcomes: The running estimate of `Counts.outcomes` for the whole data.
        priors: The hyperparameters, given or fitted.
    """

    outcomes: Float[Array, "columns rank 2"]
    priors: Priors


@register(BetaDir, "stochastic_vb")
class StochasticIca(Stochastic[Aspects]):
    """Stochastic variational inference on the bound of `BinaryIca`.

    A step infers q(scores) for the rows of one block. It then moves the columns' counts, and the
    learned hyperparameters, part of the way to the values that this block suggests.
    """

    batch = BinaryIca

    @classmethod
    def predicts_from_means(cls, model: Model) -> bool:
        return True

    def first(self, key: PRNGKeyArray, start: Sites) -> Aspects:
        scores, outcomes, priors = self.vb.unpack(start)
        cells = expect(self.vb, scores, outcomes)[0].outcomes.sum(axis=-1, keepdims=True)
        return Aspects(cells * outcomes, priors)

    def infer(self, key: PRNGKeyArray, shared: Aspects) -> VbState:
        """Return a state of `vb` in which the block's rows have had `row_iterations` updates.

        The rows start from even weights, since a sparse prior would hold a row wherever it started.
        A cell says little about its component, so plain updates would need hundreds of rounds. Each
        update therefore looks ahead, by momentum on the logs of the Dirichlet parameters.
        """
        if "loadings" in self.fixed:
            outcomes = outcome_probabilities(self.fixed["loadings"])
        else:
            outcomes = weights_of(expected_logs(shared.outcomes + shared.priors.outcomes))[0]

        def row_counts(weights: Float[Array, "rows rank"]) -> Float[Array, "rows rank"]:
            return expected_counts(self.vb.cells, weights, outcomes)[0].rows

        def update(
            i: Int[Array, ""], last: tuple[Float[Array, "rows rank"], Float[Array, "rows rank"]]
        ) -> tuple[Float[Array, "rows rank"], Float[Array, "rows rank"]]:
            now, before = (counts + shared.priors.rows for counts in last)
            ahead = shares(now * (now / before) ** momentum(i)) * now.sum(axis=1, keepdims=True)
            return row_counts(weights_of(expected_logs(ahead))[0]), last[0]

        even = row_counts(jnp.ones((self.data.shape[0], self.model.rank)))
        rows, _ = lax.fori_loop(0, self.row_iterations, update, (even, even))
        counts = Counts(rows, shared.outcomes)
        return VbState(counts, shared.priors, counts)

    def learn(
        self, key: PRNGKeyArray, state: Running, inferred: VbState, rate: Float[Array, ""]
    ) -> tuple[Aspects, Float[Array, ""]]:
        (_, priors, counts), bound = self.vb.share_cells(inferred.counts, inferred.priors)
        outcomes = blend(state.shared.outcomes, counts.outcomes, rate)
        fitted = self.vb.fit_priors(counts._replace(outcomes=outcomes), priors)
        return Aspects(outcomes, blend(priors, fitted, rate)), bound
