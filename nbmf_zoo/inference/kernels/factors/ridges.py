"""The sampler's moves along the directions in which the likelihood changes little or not at all.

Drawing each factor given the other creeps along these ridges, the more slowly the better the data.
Each move leaves the posterior invariant, and is left out if it would shift a site that is held.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from nbmf_zoo.core.precision import matmul
from nbmf_zoo.distributions import log_gamma_ratio
from nbmf_zoo.encoded.observed import ROWS
from nbmf_zoo.inference.kernels.factors.graph import (
    Belief,
    FactorState,
    Graph,
    Moments,
    PerCell,
    PerLine,
    Positive,
)
from nbmf_zoo.inference.kernels.factors.likelihoods import Likelihood, logit_bound
from nbmf_zoo.inference.updates.gaussian import precision_root, solve
from nbmf_zoo.models import TREND_SPREAD


def move_factors(graph: Graph, key: PRNGKeyArray, state: FactorState) -> FactorState:
    """Return the state after a shear, a rescaling and shifts, none of which changes a predictor."""
    keys = jax.random.split(key, 2 + len(graph.free))
    if not graph.held and (signs := _two_colouring(graph)):
        state = _rescale(graph, keys[0], _shear(graph, keys[1], state, signs), signs)
    for entity, shift_key in zip(graph.free, keys[2:], strict=True):
        if _can_shift(graph, entity):
            state = _shift(graph, shift_key, state, entity)
    if graph.has_trend("scores"):
        # The trend is drawn given the rows, and then again given the effects. Each draw alone would
        # pass a part of the effects between the rows and the columns very slowly.
        first, second = jax.random.split(jax.random.fold_in(key, len(keys)))
        state = with_trend(graph, second, graph.tilted(state, -graph.slopes(state, first)))
    return state


def _two_colouring(graph: Graph) -> dict[str, int] | None:
    """Return a sign for each entity, opposite across every view, or `None` if there is none.

    The entities of one sign can then undo any linear map that those of the other sign take.
    """
    signs: dict[str, int] = {}
    waiting = [link.factors for link in graph.links.values()]
    while waiting:
        pair = next((pair for pair in waiting if signs.keys() & set(pair)), waiting[0])
        waiting.remove(pair)
        sign = signs.setdefault(pair[0], -signs.get(pair[1], -1))
        if signs.setdefault(pair[1], -sign) == sign:
            return None
    return signs


def _draw_normal(
    key: PRNGKeyArray, precision: Float[Array, "n n"], slope: Float[Array, " n"]
) -> Float[Array, " n"]:
    """Return a draw of t from the log density `slope · t − tᵀ precision t / 2`."""
    root = precision_root(precision[None], jnp.zeros(len(slope)))
    return solve(root, slope[None], jax.random.normal(key, slope.shape))[0]


def _products(
    graph: Graph, entity: str, left: Float[Array, "members *m"], right: Float[Array, "members n"]
) -> Float[Array, "*m n"]:
    """Return `left.T @ right` over all the entity's members, in the metric of their prior."""
    members = graph.members(entity)
    return members.total(matmul(members.only(left).T, graph.detrended(entity, right)))


def _shear(
    graph: Graph, key: PRNGKeyArray, state: FactorState, signs: dict[str, int]
) -> FactorState:
    """Return the state after a shear along each component in turn.

    The entities of sign 1 add multiples t of the component to all their other components, and those
    of sign −1 make up for that. The Jacobian is 1, so t has a normal conditional under the priors.
    The loop works on Gram matrices and collects one map for each sign, so that the factors
    themselves are multiplied only once.
    """
    rank, eye, real = graph.model.rank, jnp.eye(graph.model.rank), graph.model._components.real
    factors = {entity: state.beliefs[entity].mean[:, :rank] for entity in signs}
    grams = {e: _products(graph, e, values, values) for e, values in factors.items()}
    priors = {entity: graph.prior_precision(state, entity)[:rank] for entity in signs}

    def along(k: Int[Array, ""], maps: dict[int, Array]) -> dict[int, Array]:
        precision, slope = jnp.zeros((rank, rank)), jnp.zeros(rank)
        for entity, sign in signs.items():
            gram, prior = matmul(matmul(maps[sign].T, grams[entity]), maps[sign]), priors[entity]
            precision += eye * prior * gram[k, k] if sign > 0 else prior[k] * gram
            slope += -prior * gram[k] if sign > 0 else prior[k] * gram[k]
        # Entry k of t must be 0, so it is cut loose from the others, and its draw is discarded.
        # So are those of any padding, which must not mix with the model's own components.
        others = (1 - eye[k]) * real * real[k]
        precision = precision * jnp.outer(others, others) + jnp.diag(1 - others)
        t = others * _draw_normal(jax.random.fold_in(key, k), precision, slope * others)
        return {
            1: maps[1] + jnp.outer(maps[1][:, k], t),
            -1: maps[-1] - jnp.outer(matmul(maps[-1], t), eye[k]),
        }

    maps = lax.fori_loop(0, rank, along, {1: eye, -1: eye})
    for entity, sign in signs.items():
        moved = state.beliefs[entity].mean.at[:, :rank].set(matmul(factors[entity], maps[sign]))
        state = state.believing(entity, Belief(moved))
    return state


def _rescale(
    graph: Graph, key: PRNGKeyArray, state: FactorState, signs: dict[str, int]
) -> FactorState:
    """Return the state after a Metropolis step in the scale of each component.

    An entity's factors are multiplied by `exp(sign t)`, and its learned precisions change to match.
    The log density of t is `count t − (pull[1] exp(2 t) + pull[−1] exp(−2 t)) / 2`.
    """
    rank, hyperpriors = graph.model.rank, graph.model.hyperpriors()
    count, pull = jnp.zeros(()), {1: jnp.zeros(rank), -1: jnp.zeros(rank)}
    for entity, sign in signs.items():
        precision = graph.prior_precision(state, entity)[:rank]
        if (name := graph.relevances[entity]) in state.positives:
            count -= 2 * sign * hyperpriors[name].concentration
            pull[-sign] += 2 * hyperpriors[name].rate * precision
        else:
            count += sign * graph.size(entity)
            pull[sign] += precision * graph.squares(state, entity)[:rank]
    step_key, accept_key = jax.random.split(key)
    # The move does not change the curvature at the mode, so a step scaled by it is symmetric.
    curvature = 2 * jnp.sqrt(count**2 + 4 * pull[1] * pull[-1])
    t = 2 * jax.random.normal(step_key, (rank,)) * lax.rsqrt(curvature + 1)
    gain = count * t - (pull[1] * jnp.expm1(2 * t) + pull[-1] * jnp.expm1(-2 * t)) / 2
    t = jnp.where(gain > -jax.random.exponential(accept_key, (rank,)), t, 0)
    positives = dict(state.positives)
    for entity, sign in signs.items():
        moved = state.beliefs[entity].mean.at[:, :rank].multiply(jnp.exp(sign * t))
        state = state.believing(entity, Belief(moved))
        if (name := graph.relevances[entity]) in positives:
            positives[name] = Positive(positives[name].mean * jnp.exp(-2 * sign * t))
    return state._replace(positives=positives)


def _can_shift(graph: Graph, entity: str) -> bool:
    """Return whether every view of the entity has free biases on its other side."""
    return all(
        graph.bias_slot(view, 1 - side) is not None and graph.opposite(view, side) in graph.free
        for view, side in graph.touching(entity)
    )


def _shift(graph: Graph, key: PRNGKeyArray, state: FactorState, entity: str) -> FactorState:
    """Return the state with one vector t added to every member's, drawn from its conditional.

    The biases opposite make up for it, so only their priors and the entity's own bear on t. The
    effects of covariates stay as they are, since no bias could make up for them.
    """
    vectors, prior = state.beliefs[entity].mean, graph.prior_precision(state, entity)
    width = graph.model.rank + len(graph.biases(entity))
    members, offsets = graph.members(entity), graph.prior_mean(entity) - vectors
    size = members.sum(graph.detrended(entity, jnp.ones((len(vectors), 1))))
    precision = size * jnp.diag(prior[:width])
    slope = (prior * members.sum(graph.detrended(entity, offsets)))[:width]
    opposite = []
    for view, side in graph.touching(entity):
        other, slot = graph.opposite(view, side), graph.bias_slot(view, 1 - side)
        design = graph.design(state, view, side).mean
        weight = graph.prior_precision(state, other)[slot]
        bias = design[:, vectors.shape[1]] - graph.prior_mean(other)[slot]
        design = design[:, :width]
        precision += weight * _products(graph, other, design, design)
        slope += weight * _products(graph, other, bias, design)
        opposite.append((other, slot, design))
    t = _draw_normal(key, precision, slope)
    for other, slot, design in opposite:
        moved = state.beliefs[other].mean.at[:, slot].add(-matmul(design, t))
        state = state.believing(other, Belief(moved))
    return state.believing(entity, Belief(vectors.at[:, :width].add(t)))


def with_trend(graph: Graph, key: PRNGKeyArray, state: FactorState) -> FactorState:
    """Take a state whose effects are whole, and move a trend, drawn given them, into the rows."""
    prior, slots = graph.prior_precision(state, "scores"), graph.effects("loadings")["effects"]
    deviations = graph.model.terms.deviations  # type: ignore[union-attr]
    design = graph.design(state, "obs", ROWS).mean[:, : len(prior)]
    effects = state.beliefs["loadings"].mean[:, slots] * deviations
    weights = graph.prior_precision(state, "loadings")[slots] / deviations**2
    gram = weights[:, None, None] * _products(graph, "loadings", design, design)
    slope = weights[:, None] * _products(graph, "loadings", effects, design)
    noise = jax.random.normal(key, slope.shape)
    return graph.tilted(state, solve(precision_root(gram, prior / TREND_SPREAD**2), slope, noise).T)


def trade_dispersions(
    likelihoods: dict[str, Likelihood],
    key: PRNGKeyArray,
    state: FactorState,
    predictors: dict[str, Moments],
) -> tuple[FactorState, dict[str, Moments]]:
    """Return the state and its predictors after a Metropolis `Trade` for each dispersion.

    The step's size is random over a factor of ten, since low counts say little about a dispersion.
    """
    predictors = dict(predictors)
    trades = [Trade(one) for one in likelihoods.values() if "dispersion" in one.sides]
    for i, trade in enumerate(trade for trade in trades if trade.is_possible(state)):
        view, cells = trade.likelihood.view, trade.likelihood.cells
        keys = jax.random.split(cells.lines(trade.side).key(jax.random.fold_in(key, i)), 3)
        observed = cells.count(trade.side)
        size = jnp.minimum(
            2 * 10 ** jax.random.uniform(keys[0], observed.shape) * lax.rsqrt(observed + 1), 1
        )
        t = size * jax.random.normal(keys[1], observed.shape)
        trend_key = jax.random.fold_in(key, len(trades) + i)
        centres = trade.likelihood.graph.centres(state, trade.entity, trend_key)
        gain = trade.gain(state, predictors[view], t, centres)
        taken = gain > -jax.random.exponential(keys[2], t.shape)
        state, predictors[view] = trade.made(state, predictors[view], jnp.where(taken, t, 0))
    return state, predictors


class Trade:
    """The move that multiplies a view's dispersions by exp(t) and lowers their lines' biases by t.

    It keeps the cells' means. A shared dispersion is traded against all the column biases, or
    failing those all the row biases.

    Attributes:
        likelihood: The negative binomial view.
        site: The site of its dispersions.
        side: The side along which they vary, or `None` if one is shared.
        entity: The entity whose biases are lowered.
        slot: The index of those biases in its vectors, or `None` if it has none in this view.
    """

    def __init__(self, likelihood: Likelihood) -> None:
        graph, view = likelihood.graph, likelihood.view
        self.likelihood, self.site = likelihood, likelihood.site("dispersion")
        self.side = likelihood.sides["dispersion"]
        link = graph.links[view]
        biased = max(link.likelihood._biased, default=ROWS) if self.side is None else self.side
        self.entity, self.slot = link.factors[biased], graph.bias_slot(view, biased)

    def is_possible(self, state: FactorState) -> bool:
        """Return whether the dispersions are learned, and have free biases to trade against."""
        has_biases = self.slot is not None and self.entity in self.likelihood.graph.free
        return has_biases and self.site in state.positives

    def gain(
        self,
        state: FactorState,
        predictor: Moments,
        t: PerLine,
        centres: Float[Array, "*members width"],
    ) -> PerLine:
        """Return, for each dispersion, the rise in the log joint density with the Jacobian.

        `centres` holds the prior means of the vectors whose biases are lowered.
        """
        likelihood, graph, cells = self.likelihood, self.likelihood.graph, self.likelihood.cells

        def terms(state: FactorState, predictor: Moments) -> tuple[PerCell, PerLine]:
            logit = likelihood.logit(state, predictor)
            of_cells = logit_bound(cells.values, likelihood.trials(state), logit)
            return of_cells, jnp.exp(state.positives[self.site].log)

        before, old = terms(state, predictor)
        after, new = terms(*self.made(state, predictor, t))
        orders = likelihood.over_counts(log_gamma_ratio, new)
        orders -= likelihood.over_counts(log_gamma_ratio, old)
        hyperprior, dispersion = graph.model.hyperpriors()[self.site], state.positives[self.site]
        prior = hyperprior.concentration * t - hyperprior.rate * dispersion.mean * jnp.expm1(t)
        bias = (state.beliefs[self.entity].mean - centres)[:, self.slot]
        of_biases = graph.prior_precision(state, self.entity)[self.slot] * t * (bias - t / 2)
        return (
            cells.sum(self.side, after - before)
            + orders
            + prior
            + (of_biases if t.ndim else graph.members(self.entity).sum(of_biases))
        )

    def made(
        self, state: FactorState, predictor: Moments, t: PerLine
    ) -> tuple[FactorState, Moments]:
        """Return the state and the view's predictor after the move. Explicit logits go along."""

        def lowered(moments: Moments) -> Moments:
            return moments._replace(mean=moments.mean - self.likelihood.cells.spread(self.side, t))

        belief, dispersion = state.beliefs[self.entity], state.positives[self.site]
        state = state.believing(
            self.entity, belief._replace(mean=belief.mean.at[:, self.slot].add(-t))
        )
        raised = {self.site: dispersion._replace(mean=dispersion.mean * jnp.exp(t))}
        own = self.likelihood.view
        logits = {view: lowered(m) if view == own else m for view, m in state.logits.items()}
        return state._replace(positives=state.positives | raised, logits=logits), lowered(predictor)
