"""The factorised approximation on a stream: each column's normal equations are a running average.

Solving them gives the means and variances at which `vb`'s gradient steps would come to rest.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from nbmf_zoo.core.sites import Sites
from nbmf_zoo.data import CELL_FACTS
from nbmf_zoo.inference.base.registry import register
from nbmf_zoo.inference.base.stochastic import Running, Stochastic, blend, momentum
from nbmf_zoo.inference.kernels.factors.ascent import Climb, extrapolated
from nbmf_zoo.inference.kernels.factors.conditional import Conditional
from nbmf_zoo.inference.kernels.factors.graph import Belief, FactorState, PerLine, Positive
from nbmf_zoo.inference.kernels.factors.vb import FACTORS_FIRST, FactorisedVb
from nbmf_zoo.inference.updates.gaussian import precision_root, solve
from nbmf_zoo.models import GaussianFactor, LogisticFactor, Model, NegBinomialFactor


class Columns(NamedTuple):
    """What is carried from one block of rows to the next. Pickles name this class by its module.

    Attributes:
        belief: The q of the columns' vectors.
        positives: The q of each learned precision and dispersion that the rows share.
        gram: The running average of the cells' part of each column's precision matrix.
        slope: The running average of the cells' part of each column's slope.
    """

    belief: Belief
    positives: dict[str, Positive]
    gram: Float[Array, "columns width width"]
    slope: Float[Array, "columns width"]


@register(GaussianFactor, "stochastic_vb")
@register(LogisticFactor, "stochastic_vb")
@register(NegBinomialFactor, "stochastic_vb")
class StochasticFactors(Stochastic[Columns], takes_extras=True, cell_facts=CELL_FACTS):
    """Stochastic variational inference for the bound of `FactorisedVb`.

    A step infers the rows of one block, blends what they say into the Gamma parameters and into the
    columns' normal equations, and solves those equations.
    """

    batch = FactorisedVb
    vb: FactorisedVb

    @classmethod
    def predicts_from_means(cls, model: Model) -> bool:
        return model.traits.linear_mean

    def first(self, key: PRNGKeyArray, start: Sites) -> Columns:
        state, by_row = self.vb.first(key, start), self.vb.graph.positives_by_row
        belief = state.beliefs["loadings"]
        shared = {name: q for name, q in state.positives.items() if name not in by_row}
        return Columns(belief, shared, jnp.zeros_like(belief.pairs()), jnp.zeros_like(belief.mean))

    def infer(self, key: PRNGKeyArray, shared: Columns) -> Climb:
        """Return a state of `vb` in which the block's rows are fitted to the columns.

        The rows start from their prior mean, and move with the momentum that large logits need.
        """
        vb, graph = self.vb, self.vb.graph
        start = vb.random_start(key) | {"scores": jnp.zeros((self.data.shape[0], self.model.rank))}
        fresh = vb.first(key, start).believing("loadings", shared.belief)
        fresh = fresh._replace(positives=fresh.positives | shared.positives)

        def update(
            i: Int[Array, ""], last_two: tuple[FactorState, FactorState]
        ) -> tuple[FactorState, FactorState]:
            state = extrapolated(*last_two, momentum(i))
            predictors = graph.predictors(state)
            if by_row := graph.positives_by_row:
                gammas = vb.gammas(key, state, predictors)
                own = {name: _positive(*gammas[name]) for name in gammas.keys() & by_row}
                state = state._replace(positives=state.positives | own)
            state, quadratics = vb.quadratics(key, state, predictors)
            if "scores" in graph.free:
                scores = Conditional(graph, state, quadratics, "scores").factorised()
                state = state.believing("scores", scores)
            return state, last_two[0]

        state, _ = lax.fori_loop(0, self.row_iterations, update, (fresh, fresh))
        return Climb(state, state, *jnp.zeros(3))

    def learn(
        self, key: PRNGKeyArray, state: Running, inferred: Climb, rate: Float[Array, ""]
    ) -> tuple[Columns, Float[Array, ""]]:
        vb, graph, shared, now = self.vb, self.vb.graph, state.shared, inferred.now
        predictors, positives = graph.predictors(now), {}
        bound, gammas = vb.bound(now, predictors), vb.gammas(key, now, predictors)
        for name, (mean, shape) in shared.positives.items():
            moved = _positive(*blend((shape, shape / mean), tuple(gammas[name]), rate))
            waits = name == "precision" and state.steps < FACTORS_FIRST
            positives[name] = moved._replace(mean=jnp.where(waits, mean, moved.mean))
        if "loadings" in graph.held:
            return shared._replace(positives=positives), bound
        now = now._replace(positives=now.positives | positives)
        if graph.terms:
            # A block may have too few rows for a regression, so its trend goes to the effects in
            # steps that cannot overshoot, however the terms are correlated.
            offsets = now.beliefs["scores"].mean - graph.prior_mean("scores")
            now = graph.tilted(now, -graph.trend.products(offsets) / graph.rows.count / graph.terms)
        columns = Conditional(graph, now, vb.quadratics(key, now, predictors)[1], "loadings")
        gram, slope = blend((shared.gram, shared.slope), columns.from_cells(), rate)
        prior = columns.prior_precision
        mean = solve(precision_root(gram, prior), slope + prior * columns.prior_mean)
        variances = 1 / (jnp.diagonal(gram, 0, 1, 2) + prior)
        belief = Belief(mean, variances, jnp.log(variances).sum() / 2)
        return Columns(belief, positives, gram, slope), bound


def _positive(shape: PerLine, rate: PerLine) -> Positive:
    return Positive(shape / rate, shape)
