"""The update of one entity's vectors, which is the same under every likelihood."""

import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

from nbmf_zoo.core.precision import matmul
from nbmf_zoo.inference.kernels.factors.graph import Belief, FactorState, Graph
from nbmf_zoo.inference.kernels.factors.likelihoods import Quadratic
from nbmf_zoo.inference.updates.gaussian import precision_root, solve


class Conditional:
    """The normal conditional of each member's vector, given the other entities.

    Its precision is `alpha + Σ ω vᵀ v` and its slope is `Σ κ v` (section 4.1.1), with τ for ω and
    τ x for κ in a Gaussian view (section 2.1). The sums run over the member's observed cells in all
    its views, and v is the design of the member opposite. The mean is the slope over the precision.

    Args:
        graph: The entities and views.
        state: The present beliefs. Where they are distributions, the sums take expectations.
        quadratics: Each view's ω and κ.
        entity: The entity to update.
        prior: A mean and a diagonal precision to use in place of the model's prior.
    """

    def __init__(
        self,
        graph: Graph,
        state: FactorState,
        quadratics: dict[str, Quadratic],
        entity: str,
        prior: tuple[Float[Array, "*members width"], Float[Array, " width"]] | None = None,
    ) -> None:
        if prior is None:
            prior = graph.centres(state, entity), graph.prior_precision(state, entity)
        self.prior_mean, self.prior_precision = prior
        self.entity, touching = entity, graph.touching(entity)
        self.belief, self.members = state.beliefs[entity], graph.members(entity)
        self.constants = graph.constants(*touching[0])
        self.designs = {view: graph.design(state, view, side) for view, side in touching}
        self.terms = [
            (graph.cells(view), side, quadratics[view].less(graph.offset(view)), self.designs[view])
            for view, side in touching
        ]

    def from_cells(
        self,
    ) -> tuple[Float[Array, "#members width width"], Float[Array, "members width"]]:
        """Return the cells' part of the precision and of the slope, without the prior's.

        If all members' cells have the same precisions, one matrix stands for them all.
        """
        width = self.belief.mean.shape[1]
        length = width + self.constants.shape[1]
        gram, slope = jnp.zeros((1, width, length)), jnp.zeros(())
        for cells, side, quadratic, design in self.terms:
            pairs = design.pairs()[:, :width].reshape(len(design.mean), -1)
            gram += cells.totals(side, quadratic.precision, pairs).reshape(-1, width, length)
            slope += cells.totals(side, quadratic.slope, design.mean[:, :width])
        # The last columns come from the biases and effects opposite, which are offsets here.
        return gram[..., :width], slope - (gram[..., width:] * self.constants[:, None]).sum(axis=2)

    def root_and_slope(
        self,
    ) -> tuple[Float[Array, "#members width width"], Float[Array, "members width"]]:
        """Return the Cholesky factor of the whole precision, and the whole slope."""
        (gram, slope), prior = self.from_cells(), self.prior_precision
        return precision_root(gram, prior), slope + prior * self.prior_mean

    def mean(self) -> Belief:
        """Return the conditional means, as plain values."""
        return Belief(solve(*self.root_and_slope()))

    def overrelaxed(self, noise: Float[Array, "members width"], reflection: float) -> Belief:
        """Return new vectors by a step that leaves the conditional invariant (Adler 1981).

        Args:
            noise: Standard normal draws.
            reflection: The share of a vector's distance from the mean that is carried over to the
                other side of it. With 0 the result is an independent draw.
        """
        root, slope = self.root_and_slope()
        fresh = solve(root, (1 + reflection) * slope, (1 - reflection**2) ** 0.5 * noise)
        return Belief(fresh - reflection * self.belief.mean)

    def full(self) -> Belief:
        """Return the naive approximation's update, with covariance matrices (section 4.1.2)."""
        root, slope = self.root_and_slope()
        covariance = cho_solve((root, True), jnp.broadcast_to(jnp.eye(root.shape[-1]), root.shape))
        logs = jnp.broadcast_to(jnp.log(jnp.diagonal(root, 0, 1, 2)), slope.shape)
        log_volume = -self.members.sum(logs).sum()
        return Belief(matmul(covariance, slope[..., None])[..., 0], covariance, log_volume)

    def factorised(self) -> Belief:
        """Return the fully factorised update: the best variances, and a gradient step of the means.

        With μ and s² for the means and variances opposite, and sums over a member's cells:

            1 / variance = alpha + Σ ω (μ² + s²)
            gradient = alpha (prior mean − mean) + Σ ((κ − ω E ψ) μ − ω s² mean)

        Section 4.1.2 prints the gradient with the wrong sign on its term in κ. The step is along
        the gradient times the variances. The paper's fixed length of 0.3 can diverge, so each
        member takes the length that is best for it.
        """
        mean, width = self.belief.mean, self.belief.mean.shape[1]
        gradient = self.prior_precision * (self.prior_mean - mean)
        # These collect `alpha + Σ ω s²` and `Σ ω μ²`.
        diagonal, of_means = self.prior_precision, jnp.zeros(())
        for cells, side, (precision, slope), design in self.terms:
            predictor = cells.product(
                side, self.belief.followed_by(self.constants).mean, design.mean
            )
            residual, other = slope - precision * predictor, design.mean[:, :width]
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
