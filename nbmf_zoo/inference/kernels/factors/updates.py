"""The update of one entity's vectors. It is the same for every likelihood."""

import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

from nbmf_zoo.core.precision import matmul
from nbmf_zoo.inference.kernels.factors.graph import Belief, GraphKernel, with_one
from nbmf_zoo.inference.kernels.factors.likelihoods import Quadratic
from nbmf_zoo.inference.updates.gaussian import precision_root, solve


class Conditional:
    """The normal conditional of each member's vector, given the other entities."""

    def __init__(
        self,
        kernel: GraphKernel,
        beliefs: dict[str, Belief],
        quadratics: dict[str, Quadratic],
        entity: str,
        prior_mean: Float[Array, "*members width"],
        prior_precision: Float[Array, " width"],
    ) -> None:
        self.belief, self.prior_mean, self.prior_precision = (
            beliefs[entity],
            prior_mean,
            prior_precision,
        )
        self.members = kernel.members(entity)
        self.terms = [
            (kernel.cells(view), side, quadratics[view], kernel.design(beliefs, view, side))
            for view, side in kernel.touching(entity)
        ]

    def evidence(self) -> tuple[Float[Array, "#members width width"], Array]:
        """The cells' part of the precision and of the slope (sections 2.1 and 4.1.1). Members
        whose cells have the same precisions share one matrix.
        """
        width = self.belief.mean.shape[1]
        gram, slope = jnp.zeros((1, width, width + 1)), jnp.zeros(())
        for cells, side, quadratic, design in self.terms:
            pairs = design.pairs()[:, :width].reshape(len(design.mean), -1)
            gram += cells.totals(side, quadratic.precision, pairs).reshape(-1, width, width + 1)
            slope += cells.totals(side, quadratic.slope, design.mean[:, :width])
        return gram[..., :width], slope - gram[..., width]

    def root_and_slope(self) -> tuple[Float[Array, "#members width width"], Array]:
        (gram, slope), prior = self.evidence(), self.prior_precision
        return precision_root(gram, prior), slope + prior * self.prior_mean

    def mean(self) -> Belief:
        return Belief(solve(*self.root_and_slope()))

    def overrelaxed(self, noise: Array, reflection: float) -> Belief:
        """A step that keeps the conditional, and carries this multiple of the vector's distance
        from the mean over to the other side (Adler 1981). With 0 it is a draw.
        """
        root, slope = self.root_and_slope()
        fresh = solve(root, (1 + reflection) * slope, (1 - reflection**2) ** 0.5 * noise)
        return Belief(fresh - reflection * self.belief.mean)

    def full(self) -> Belief:
        """The naive approximation's update: a covariance matrix for each member."""
        root, slope = self.root_and_slope()
        covariance = cho_solve((root, True), jnp.broadcast_to(jnp.eye(root.shape[-1]), root.shape))
        logs = jnp.broadcast_to(jnp.log(jnp.diagonal(root, 0, 1, 2)), slope.shape)
        log_volume = -self.members.sum(logs).sum()
        return Belief(matmul(covariance, slope[..., None])[..., 0], covariance, log_volume)

    def factorised(self) -> Belief:
        """The variances at their best, and the means one step along the scaled gradient.

        Section 4.1.2 prints the gradient with the wrong sign on κ. Its fixed step of 0.3 can
        diverge, so each member takes the step that is best for it.
        """
        mean, width = self.belief.mean, self.belief.mean.shape[1]
        gradient = self.prior_precision * (self.prior_mean - mean)
        diagonal, of_means = self.prior_precision, jnp.zeros(())
        for cells, side, (precision, slope), design in self.terms:
            residual = slope - precision * cells.product(
                side, with_one(self.belief).mean, design.mean
            )
            other = design.mean[:, :width]
            sums = cells.totals(side, precision, jnp.c_[design.spread[:, :width], other**2])  # type: ignore[index]
            gradient += cells.totals(side, residual, other) - sums[:, :width] * mean
            diagonal, of_means = diagonal + sums[:, :width], of_means + sums[:, width:]
        variances = jnp.broadcast_to(1 / (diagonal + of_means), mean.shape)
        direction = variances * gradient
        curvature = (diagonal * direction**2).sum(axis=1)
        for cells, side, (precision, _), design in self.terms:
            along = cells.product(side, direction, design.mean[:, :width])
            curvature += cells.sum(side, precision * along**2)
        step = (gradient * direction).sum(axis=1) / jnp.maximum(
            curvature, jnp.finfo(mean.dtype).tiny
        )
        log_volume = self.members.sum(jnp.log(variances)).sum() / 2
        return Belief(mean + step[:, None] * direction, variances, log_volume)
