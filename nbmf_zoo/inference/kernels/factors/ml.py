"""Logistic PCA: maximum likelihood by MM, with the same bound as the Pólya-Gamma methods."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from nbmf_zoo.core.precision import matmul
from nbmf_zoo.core.sites import Sites
from nbmf_zoo.inference.base.registry import register
from nbmf_zoo.inference.kernels.factors.ascent import Climb, FactorAscent
from nbmf_zoo.inference.kernels.factors.conditional import Conditional
from nbmf_zoo.inference.kernels.factors.graph import FactorState
from nbmf_zoo.inference.kernels.factors.likelihoods import as_quadratics
from nbmf_zoo.inference.kernels.factors.vb import logit_moments, mean_augmentation
from nbmf_zoo.models import LogisticFactor

# The precision of a penalty on the step. It settles any direction that a line's cells leave open,
# and, unlike a prior, does not move the maximum.
DAMPING = 1e-2


@register(LogisticFactor, "ml")
class LogisticPca(FactorAscent):
    """Maximum likelihood for the factors and biases, without their priors.

    An iteration bounds the log likelihood by the quadratic of Eq 4 that touches it at the present
    logits, and raises that bound by damped least squares in the rows and then in the columns.
    Where some rows can be fitted exactly there is no maximum, and their logits keep growing.
    """

    splits = True

    tol: ClassVar[float] = 1e-4

    @classmethod
    def refuses(cls, model: LogisticFactor) -> str | None:  # type: ignore[override]
        return "'ml' is not for explicit noise." if model.explicit_noise else None

    def first(self, key: PRNGKeyArray, start: Sites) -> FactorState:
        return self.graph.unpack(start)._replace(positives={})

    def ascend(
        self, key: PRNGKeyArray, state: FactorState, iteration: Float[Array, ""]
    ) -> tuple[FactorState, Float[Array, ""]]:
        graph, likelihoods = self.graph, self.likelihoods
        predictors = graph.predictors(state)
        objective = likelihoods["obs"].expected_log_density(state, predictors["obs"])
        _, quadratics = as_quadratics(
            likelihoods, key, state, predictors, mean_augmentation, logit_moments
        )
        for entity in graph.free:
            here = state.beliefs[entity].mean
            penalty = here, jnp.full(here.shape[1], DAMPING)
            conditional = Conditional(graph, state, quadratics, entity, prior=penalty)
            state = state.believing(entity, conditional.mean())
        return state, objective

    def estimate(self, state: Climb) -> Sites:
        """Return the sites, with the factors on their principal axes and scores of mean square 1.

        The likelihood fixes only the factors' product. If one of them is held, neither is turned.
        """
        sites = super().estimate(state)
        if self.graph.held:
            return sites
        (left, upper), rank = self.rows.qr(sites["scores"]), self.model.rank
        turn, sizes, right = jnp.linalg.svd(matmul(upper, sites["loadings"]), full_matrices=False)
        spare, root = (0, rank - len(sizes)), self.rows.count**0.5
        return sites | {
            "scores": jnp.pad(matmul(left, turn) * root, [(0, 0), spare]),
            "loadings": jnp.pad(sizes[:, None] * right / root, [spare, (0, 0)]),
        }
