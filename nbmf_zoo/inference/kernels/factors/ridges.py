"""Moves along the directions in which the likelihood changes little or not at all.

Drawing each factor given the other creeps along them, the more slowly the better the data.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from nbmf_zoo.core.precision import matmul
from nbmf_zoo.distributions import log_gamma_ratio
from nbmf_zoo.encoded.rows import Rows
from nbmf_zoo.inference.kernels.factors.graph import (
    Belief,
    FactorState,
    GraphKernel,
    Moments,
    Positive,
)
from nbmf_zoo.inference.kernels.factors.likelihoods import LikelihoodKernel
from nbmf_zoo.inference.updates.gaussian import precision_root, solve


def move_factors(kernel: GraphKernel, key: PRNGKeyArray, state: FactorState) -> FactorState:
    """These leave every predictor as it is."""
    keys = jax.random.split(key, 2 + len(kernel.free))
    if signs := _two_colouring(kernel):
        state = _rescale(kernel, keys[0], _shear(kernel, keys[1], state, signs), signs)
    for entity, shift_key in zip(kernel.free, keys[2:], strict=True):
        state = _shift(kernel, shift_key, state, entity)
    return state


def _two_colouring(kernel: GraphKernel) -> dict[str, int] | None:
    """A sign for each entity, opposite across every view, if there is such a thing."""
    signs: dict[str, int] = {}
    waiting = [link.factors for link in kernel.links.values()]
    while waiting:
        pair = next((pair for pair in waiting if signs.keys() & set(pair)), waiting[0])
        waiting.remove(pair)
        sign = signs.setdefault(pair[0], -signs.get(pair[1], -1))
        if signs.setdefault(pair[1], -sign) == sign:
            return None
    return signs


def _normal(key: PRNGKeyArray, precision: Array, slope: Array) -> Array:
    root = precision_root(precision[None], jnp.zeros(len(slope)))
    return solve(root, slope[None], jax.random.normal(key, slope.shape))[0]


def _products(members: Rows, left: Array, right: Array) -> Array:
    return members.total(matmul(members.only(left).T, right))


def _shear(
    kernel: GraphKernel, key: PRNGKeyArray, state: FactorState, signs: dict[str, int]
) -> FactorState:
    """For each component in turn: one side adds multiples of it to all its others, and the other
    side makes up for that. The multiples have a normal conditional, and the Jacobian is 1.
    """
    rank, eye = kernel.model.rank, jnp.eye(kernel.model.rank)
    factors = {entity: state.beliefs[entity].mean[:, :rank] for entity in signs}
    grams = {e: _products(kernel.members(e), values, values) for e, values in factors.items()}
    priors = {entity: kernel.prior_precision(state, entity)[:rank] for entity in signs}

    def along(k: Array, maps: dict[int, Array]) -> dict[int, Array]:
        precision, slope = jnp.zeros((rank, rank)), jnp.zeros(rank)
        for entity, sign in signs.items():
            gram, prior = matmul(matmul(maps[sign].T, grams[entity]), maps[sign]), priors[entity]
            precision += eye * prior * gram[k, k] if sign > 0 else prior[k] * gram
            slope += -prior * gram[k] if sign > 0 else prior[k] * gram[k]
        others = 1 - eye[k]
        precision = precision * jnp.outer(others, others) + eye * eye[k]
        t = others * _normal(jax.random.fold_in(key, k), precision, slope * others)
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
    kernel: GraphKernel, key: PRNGKeyArray, state: FactorState, signs: dict[str, int]
) -> FactorState:
    """Multiply each component by exp(±t), and its learned precisions to match, by Metropolis.

    The log density of t is `count t − (pull[1] exp(2 t) + pull[−1] exp(−2 t)) / 2`.
    """
    rank, hyperpriors = kernel.model.rank, kernel.model.hyperpriors()
    count, pull = jnp.zeros(()), {1: jnp.zeros(rank), -1: jnp.zeros(rank)}
    for entity, sign in signs.items():
        precision = kernel.prior_precision(state, entity)[:rank]
        if (name := kernel.model._relevances[entity]) in state.positives:
            count -= 2 * sign * hyperpriors[name].concentration
            pull[-sign] += 2 * hyperpriors[name].rate * precision
        else:
            count += sign * kernel.size(entity)
            pull[sign] += precision * kernel.squares(state, entity)[:rank]
    step_key, accept_key = jax.random.split(key)
    # The curvature at the mode, which the move does not change.
    curvature = 2 * jnp.sqrt(count**2 + 4 * pull[1] * pull[-1])
    t = 2 * jax.random.normal(step_key, (rank,)) * lax.rsqrt(curvature + 1)
    gain = count * t - (pull[1] * jnp.expm1(2 * t) + pull[-1] * jnp.expm1(-2 * t)) / 2
    t = jnp.where(gain > -jax.random.exponential(accept_key, (rank,)), t, 0)
    positives = dict(state.positives)
    for entity, sign in signs.items():
        moved = state.beliefs[entity].mean.at[:, :rank].multiply(jnp.exp(sign * t))
        state = state.believing(entity, Belief(moved))
        if (name := kernel.model._relevances[entity]) in positives:
            positives[name] = Positive(positives[name].mean * jnp.exp(-2 * sign * t))
    return state._replace(positives=positives)


def _shift(kernel: GraphKernel, key: PRNGKeyArray, state: FactorState, entity: str) -> FactorState:
    """Add one vector to every member's, which the biases opposite make up for."""
    touching, vectors = kernel.touching(entity), state.beliefs[entity].mean
    if any(kernel.bias_slot(view, 1 - side) is None for view, side in touching):
        return state
    prior = kernel.prior_precision(state, entity)
    precision = kernel.size(entity) * jnp.diag(prior)
    slope = prior * kernel.members(entity).sum(kernel.prior_mean(entity) - vectors)
    opposite = []
    for view, side in touching:
        other, slot = kernel.links[view].factors[1 - side], kernel.bias_slot(view, 1 - side)
        design, weight = (
            kernel.design(state.beliefs, view, side).mean,
            kernel.prior_precision(state, other)[slot],
        )
        design, bias = design[:, :-1], design[:, -1] - kernel.prior_mean(other)[slot]
        precision += weight * _products(kernel.members(other), design, design)
        slope += weight * _products(kernel.members(other), bias, design)
        opposite.append((other, slot, design))
    t = _normal(key, precision, slope)
    for other, slot, design in opposite:
        state = state.believing(
            other, Belief(state.beliefs[other].mean.at[:, slot].add(-matmul(design, t)))
        )
    return state.believing(entity, Belief(vectors + t))


class Trade:
    """Multiplying a view's dispersions by exp(t) and lowering their biases by t.

    That keeps the cells' means. It needs a learned dispersion whose lines have biases.
    """

    def __init__(self, kernel: LikelihoodKernel, view: str) -> None:
        link = kernel.links[view]
        self.kernel, self.view, self.site = kernel, view, f"{link.prefix}dispersion"
        self.side = kernel.sides(view)["dispersion"]
        biased = (*link.likelihood._biased[-1:], 0) if self.side is None else (self.side,)
        self.entity, self.slot = link.factors[biased[0]], kernel.bias_slot(view, biased[0])

    @classmethod
    def within(cls, kernel: LikelihoodKernel, state: FactorState) -> list["Trade"]:
        trades = [cls(kernel, view) for view in kernel.distinct]
        return [
            trade for trade in trades if trade.site in state.positives and trade.slot is not None
        ]

    def gain(self, state: FactorState, predictor: Moments, t: Array) -> Float[Array, "*lines"]:
        """In the log joint density with its Jacobian, or in the bound."""
        kernel, view, cells = self.kernel, self.view, self.kernel.cells(self.view)

        def terms(state: FactorState, predictor: Moments) -> tuple[Array, Array]:
            logit, dispersion = state.logits.get(view, predictor), state.positives[self.site]
            of_cells = kernel.logit_bound(cells.values, kernel.trials(state, view), logit)
            return of_cells, jnp.exp(dispersion.log)

        (before, old), (after, new) = (
            terms(state, predictor),
            terms(*self.made(state, predictor, t)),
        )
        orders = kernel.over_counts(view, log_gamma_ratio, new)
        orders -= kernel.over_counts(view, log_gamma_ratio, old)
        hyperprior = kernel.model.hyperpriors()[self.site]
        prior = hyperprior.concentration * t - hyperprior.rate * state.positives[
            self.site
        ].mean * jnp.expm1(t)
        bias = (state.beliefs[self.entity].mean - kernel.prior_mean(self.entity))[:, self.slot]
        of_biases = kernel.prior_precision(state, self.entity)[self.slot] * t * (bias - t / 2)
        return (
            cells.sum(self.side, after - before)
            + orders
            + prior
            + (of_biases if t.ndim else kernel.members(self.entity).sum(of_biases))
        )

    def made(self, state: FactorState, predictor: Moments, t: Array) -> tuple[FactorState, Moments]:
        def lowered(moments: Any) -> Moments:
            return moments._replace(
                mean=moments.mean - self.kernel.cells(self.view).spread(self.side, t)
            )

        belief, dispersion = state.beliefs[self.entity], state.positives[self.site]
        state = state.believing(
            self.entity, belief._replace(mean=belief.mean.at[:, self.slot].add(-t))
        )
        raised = {self.site: dispersion._replace(mean=dispersion.mean * jnp.exp(t))}
        logits = {view: lowered(m) if view == self.view else m for view, m in state.logits.items()}
        return state._replace(positives=state.positives | raised, logits=logits), lowered(predictor)


def trade_dispersions(
    kernel: LikelihoodKernel, key: PRNGKeyArray, state: FactorState, predictors: dict[str, Moments]
) -> tuple[FactorState, dict[str, Moments]]:
    """A Metropolis step for each dispersion. Low counts say little about it, so step sizes vary."""
    predictors = dict(predictors)
    for i, trade in enumerate(Trade.within(kernel, state)):
        view = trade.view
        lines = kernel.cells(view).lines(trade.side)
        keys = jax.random.split(lines.key(jax.random.fold_in(key, i)), 3)
        cells = kernel.cells(view).count(trade.side)
        size = jnp.minimum(
            2 * 10 ** jax.random.uniform(keys[0], cells.shape) * lax.rsqrt(cells + 1), 1
        )
        t = size * jax.random.normal(keys[1], cells.shape)
        taken = trade.gain(state, predictors[view], t) > -jax.random.exponential(keys[2], t.shape)
        state, predictors[view] = trade.made(state, predictors[view], jnp.where(taken, t, 0))
    return state, predictors
