"""The factorised approximation with no bound on the logistic function, which is not in the paper.

The bound that ω gives has more curvature than the likelihood wherever a logit is far from zero. So
`vb` shrinks large logits, and is too sure of them. Here a cell's expected log likelihood is taken
by Gauss-Hermite quadrature, with its logit treated as normal. The quadratic that the factors see
has the same derivatives in the logit's mean and variance (Knowles and Minka 2011).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from nbmf_zoo.inference.base.registry import register
from nbmf_zoo.inference.kernels.factors.ascent import Climb
from nbmf_zoo.inference.kernels.factors.conditional import Conditional
from nbmf_zoo.inference.kernels.factors.graph import Belief, Moments, NormalFactorModel, PerCell
from nbmf_zoo.inference.kernels.factors.likelihoods import Quadratic
from nbmf_zoo.inference.kernels.factors.vb import FactorisedVb
from nbmf_zoo.models import Collective, LogisticFactor, NegBinomialFactor

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(6)
# The nodes come in pairs of opposite sign. These are the positive ones, with their weights.
_PAIRS = [
    (float(z), float(w / _WEIGHTS.sum())) for z, w in zip(_NODES, _WEIGHTS, strict=True) if z > 0
]
# A floor under the divisors of two ratios, both of which have a finite limit at zero.
_LEAST = 1e-6
# An entity whose covariances would have more entries than this keeps its factorised variances.
_MOST_COVARIANCES = 2**26


@register(LogisticFactor, "vb_quadrature")
@register(NegBinomialFactor, "vb_quadrature")
@register(Collective, "vb_quadrature")
class QuadratureVb(FactorisedVb):
    """An iteration is that of `FactorisedVb`, with the likelihood's own curvature in place of ω.

    That makes each update a Newton step, which can overshoot, and so it is damped.
    """

    splits = _pads = _pads_rank = True

    @classmethod
    def refuses(cls, model: NormalFactorModel) -> str | None:  # type: ignore[override]
        # The cells' own logits would take Newton steps too, with nothing to damp them.
        if any(link.likelihood._noisy for link in model._links.values()):
            return "vb_quadrature does not take explicit noise."
        return super().refuses(model)

    def augment(
        self, key: PRNGKeyArray, values: PerCell, trials: PerCell | float, logit: Moments
    ) -> Quadratic:
        deviation = jnp.maximum(jnp.sqrt(logit.variance), _LEAST)
        of_one = of_zero = curvature = jnp.zeros(())
        for node, weight in _PAIRS:
            high, low = (_chances(logit.mean + sign * node * deviation) for sign in (1, -1))
            of_one += weight * (high[0] + low[0])
            of_zero += weight * (high[1] + low[1])
            # This is `high[0] − low[0]`, in a form in which nothing cancels.
            difference = -high[0] * low[1] * jnp.expm1(-2 * node * deviation)
            curvature += weight * node * difference / deviation
        precision = trials * curvature
        gradient = values * of_zero - (trials - values) * of_one
        return Quadratic(precision, gradient + precision * logit.mean)

    def softplus(self, logit: Moments) -> PerCell:
        return jnp.maximum(logit.mean, 0) + _excess(logit)

    def logit_bound(self, values: PerCell, trials: PerCell | float, logit: Moments) -> PerCell:
        of_mean = values * jnp.minimum(logit.mean, 0)
        of_mean -= (trials - values) * jnp.maximum(logit.mean, 0)
        return of_mean - trials * _excess(logit)

    def update(self, conditional: Conditional) -> Belief:
        """Return the factorised update, damped where it would change some logit by much.

        A logit that moves by d changes its curvature by at most the factor e^d, so the share
        `log(1 + d) / d` of a Newton step cannot overshoot (Bach 2010). The variances go half of the
        way on the log scale, since a large one raises the curvature that then lowers it again.
        """
        old, new = conditional.belief, conditional.factorised()
        step = new.mean - old.mean
        reaches = [
            (jnp.abs(step) * self._largest(view, side, conditional)).sum(axis=1)
            for view, side in self.graph.touching(conditional.entity)
            if self.likelihoods[view].has_logits
        ]
        if not reaches:
            return new
        reach = jnp.maximum(jnp.stack(reaches).max(axis=0), _LEAST)
        variances = jnp.sqrt(old.variances) * jnp.sqrt(new.variances)
        log_volume = conditional.members.sum(jnp.log(variances)).sum() / 2
        return Belief(old.mean + (jnp.log1p(reach) / reach)[:, None] * step, variances, log_volume)

    def widened(self, key: PRNGKeyArray, state: Climb) -> Climb:
        """Give each member the covariance of Laplace's method, as a square root in its `spread`.

        The factorised variances ignore how a member's entries trade against each other, as an
        effect does against a bias. They also count the spread of the other side as information.
        """
        graph, now = self.graph, state.now
        quadratics = self.quadratics(key, now, graph.predictors(now))[1]
        at_means = now._replace(beliefs={name: Belief(q.mean) for name, q in now.beliefs.items()})
        for entity in graph.free:
            count, width = (mean := now.beliefs[entity].mean).shape
            if count * width**2 <= _MOST_COVARIANCES:
                root = Conditional(graph, at_means, quadratics, entity).root_and_slope()[0]
                identity = jnp.broadcast_to(jnp.eye(width), root.shape)
                inverse = jax.scipy.linalg.solve_triangular(root, identity, lower=True)
                now = now.believing(entity, Belief(mean, inverse.mT))
        return state._replace(now=now)

    def deviations(
        self, spread: Float[Array, "#members width ..."], noise: Float[Array, "members width"]
    ) -> Float[Array, "members width"]:
        if spread.ndim == 2:
            return super().deviations(spread, noise)
        return (spread * noise[:, None]).sum(axis=2)

    def _largest(self, view: str, side: int, conditional: Conditional) -> Float[Array, " width"]:
        """Return the most by which each entry of this side's vectors is multiplied in any cell."""
        design = conditional.designs[view].mean[:, : conditional.belief.mean.shape[1]]
        return -self.graph.cells(view).lines(1 - side).min(-jnp.abs(design))


def _chances(logit: PerCell) -> tuple[PerCell, PerCell]:
    """Return the logistic function of the logit and of its negative, each to full precision."""
    odds = jnp.exp(-jnp.abs(logit))
    larger = 1 / (1 + odds)
    return jnp.where(logit > 0, larger, odds * larger), jnp.where(logit > 0, odds * larger, larger)


def _excess(logit: Moments) -> PerCell:
    """Return `E log(1 + exp(ψ)) − max(E ψ, 0)`, which is the same for ψ and for −ψ."""
    centre, deviation, total = -jnp.abs(logit.mean), jnp.sqrt(logit.variance), jnp.zeros(())
    for node, weight in _PAIRS:
        total += weight * sum(jax.nn.softplus(centre + s * node * deviation) for s in (1, -1))
    return total
