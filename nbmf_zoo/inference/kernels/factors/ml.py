"""Logistic PCA: maximum likelihood by MM, with the same bound as the Pólya-Gamma methods."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from nbmf_zoo.core.precision import matmul
from nbmf_zoo.core.sites import Sites
from nbmf_zoo.inference.base.registry import register
from nbmf_zoo.inference.kernels.factors.ascent import Climb, FactorAscent
from nbmf_zoo.inference.kernels.factors.graph import FactorState
from nbmf_zoo.inference.kernels.factors.updates import Conditional
from nbmf_zoo.models import LogisticFactor

# A penalty on the step, and not on the point. It settles what a line's cells leave open.
DAMPING = 1e-2


@register(LogisticFactor, "ml")
class LogisticPca(FactorAscent):
    """Where some rows can be fitted exactly there is no maximum, and their logits keep growing."""

    splits = True

    tol: ClassVar[float] = 1e-4

    @classmethod
    def refuses(cls, model: LogisticFactor) -> str | None:  # type: ignore[override]
        return "'ml' is not for explicit noise." if model.explicit_noise else None

    def first(self, key: PRNGKeyArray, start: Sites) -> FactorState:
        return self.unpack(start)._replace(positives={})

    def ascend(
        self, key: PRNGKeyArray, state: FactorState, iteration: Array
    ) -> tuple[FactorState, Array]:
        predictors = {"obs": self.predictor(state.beliefs, "obs")}
        objective = self.expected_log_likelihood(state, "obs", predictors["obs"])
        _, quadratics = self.quadratics(key, state, predictors)
        for entity in self.free:
            here = state.beliefs[entity].mean
            damping = jnp.full(here.shape[1], DAMPING)
            state = state.believing(
                entity,
                Conditional(self, state.beliefs, quadratics, entity, here, damping).mean(),
            )
        return state, objective

    def estimate(self, state: Climb) -> Sites:
        """On the principal axes, with scores of mean square 1."""
        sites = super().estimate(state)
        if self.fixed:
            return sites
        (left, upper), rank = self.rows.qr(sites["scores"]), self.model.rank
        turn, sizes, right = jnp.linalg.svd(matmul(upper, sites["loadings"]), full_matrices=False)
        spare, root = (0, rank - len(sizes)), self.rows.count**0.5
        return sites | {
            "scores": jnp.pad(matmul(left, turn) * root, [(0, 0), spare]),
            "loadings": jnp.pad(sizes[:, None] * right / root, [spare, (0, 0)]),
        }
