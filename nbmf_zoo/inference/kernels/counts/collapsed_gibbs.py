"""Rao-Blackwellised Gibbs sampling (Figure 7): a component per token, with no factors."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from nbmf_zoo.core.sites import Sites
from nbmf_zoo.data import DataError
from nbmf_zoo.distributions import category_type, pick
from nbmf_zoo.encoded.sparse import Entries, Sparse, padded_length
from nbmf_zoo.inference.base.collapsed import CollapsedSampler
from nbmf_zoo.inference.base.registry import register
from nbmf_zoo.inference.cpu.callback import call_in_place, in_lanes
from nbmf_zoo.inference.kernels.counts.allocation import Tally, floored, in_blocks
from nbmf_zoo.inference.kernels.counts.row_priors import DirichletRows, GammaRows, SpikeGammaRows
from nbmf_zoo.inference.kernels.counts.sampler import TallySampler
from nbmf_zoo.models import (
    ConditionalGammaPoisson,
    DirichletMultinomial,
    GammaPoisson,
    Model,
    tokens_are_few,
)


class TokenState(NamedTuple):
    assignments: Int[Array, " tokens"]
    hyper: Sites
    tally: Tally
    imputed: Tally | None


class Weights(NamedTuple):
    """What Table IV needs beside the counts. `scale` and `first` have one row, or one for each."""

    alpha: Float[Array, " rank"]
    scale: Float[Array, "#rows rank"]
    first: Float[Array, "#rows rank"]
    gamma: Float[Array, " columns"]
    groups: Int[Array, " columns"]


class CollapsedGibbs(TallySampler[TokenState], CollapsedSampler[TokenState]):
    """With the loadings fixed they stand in for the word counts, and no token moves them."""

    def __init__(self, model: Model, data: Sparse, **settings: Any) -> None:
        super().__init__(model, data, **settings)
        rows, columns, values = map(np.asarray, data.counts)
        tokens, cells = values.sum(dtype=float), np.count_nonzero(values)
        largest = max(np.bincount(axis, values).max() for axis in (rows, columns))
        if not tokens_are_few(tokens, int(cells), largest):
            raise DataError(
                f"collapsed_gibbs visits every token, and these {cells:,} non-zero cells hold "
                f"{tokens:,.0f}, up to {values.max():,.0f} in one. Use the method 'gibbs', whose "
                "cost follows the cells."
            )
        self.length = padded_length(int(tokens))

    def init(self, key: PRNGKeyArray, start: Sites) -> TokenState:
        scores, words, hyper = self.unpack(start)
        key, missing_key = jax.random.split(key)
        tokens = self._tokens()
        live = jnp.where(scores > 0, floored(scores), 0)

        def assign(block: tuple[Entries, Array]) -> Array:
            return pick(block[1], live[block[0].rows] * floored(words)[block[0].columns])

        blocks = in_blocks(tokens), in_blocks(tokens._replace(values=self._uniforms(key, tokens)))
        picks = lax.map(assign, (blocks[0], blocks[1].values)).ravel()[: self.length]
        tally = Tally(
            jnp.zeros_like(scores).at[tokens.rows, picks].add(tokens.values),
            jnp.zeros_like(words).at[tokens.columns, picks].add(tokens.values),
        )
        assignments = picks.astype(category_type(self.model.rank))
        return TokenState(assignments, hyper, tally, self.impute(missing_key, scores, words))

    def jax_sweep(self, key: PRNGKeyArray, state: TokenState) -> TokenState:
        tokens, (rows, words), weights = self._tokens(), *self._counts_and_weights(state)
        moves = "loadings" not in self.known
        # Integers, because a component may hold more tokens than float32 can count.
        totals = self.groups.sum(words.T.astype(int)).T
        prior_totals = self.groups.sum(weights.gamma) + (not moves)

        def visit(counts: tuple[Array, ...], token: tuple[Array, ...]) -> tuple[Any, Array]:
            i, j, is_real, old, uniform = token
            g, own = weights.groups[j], jnp.minimum(i, len(weights.scale) - 1)

            def moved(counts: tuple[Array, ...], k: Array, step: Array) -> tuple[Array, ...]:
                rows, words, totals = counts
                if moves:
                    words, totals = words.at[j, k].add(step), totals.at[g, k].add(step.astype(int))
                return rows.at[i, k].add(step), words, totals

            rows, words, totals = counts = moved(counts, old, -is_real)
            of_row = jnp.where(
                rows[i] > 0, (rows[i] + weights.alpha) * weights.scale[own], weights.first[own]
            )
            of_word = (words[j] + weights.gamma[j]) / (moves * totals[g] + prior_totals[g])
            new = pick(uniform, of_row * of_word).astype(old.dtype)
            return moved(counts, new, is_real), new

        visited = *tokens, state.assignments, self._uniforms(key, tokens)
        (rows, words, _), assignments = lax.scan(visit, (rows, words, totals), visited)
        return self._swept(state, assignments, Tally(rows, words))

    def numba_sweeps(self, seeds: Array, state: TokenState) -> TokenState:
        counts, weights = self._counts_and_weights(state)
        read = *self.data.counts, *weights, jnp.array(["loadings" not in self.known]), seeds
        changed = state.assignments, counts.rows, in_lanes(counts.words)
        assignments, rows, words = call_in_place(
            f"{__package__}.token_sweep", "sweeps", changed, *read
        )
        return self._swept(state, assignments, Tally(rows, words[:, : self.model.rank]))

    @property
    def only_sweeps(self) -> bool:
        return not self.learned and (self.missing is None or "loadings" in self.known)

    def between_sweeps(self, key: PRNGKeyArray, state: TokenState) -> TokenState:
        """The imputed tokens stay where they are in a sweep, and are all drawn afresh here."""
        hyper_key, factor_key, missing_key = jax.random.split(key, 3)
        state = state._replace(hyper=self.resample_hyper(hyper_key, state))
        if state.imputed is None:
            return state
        return state._replace(
            imputed=self.impute(missing_key, *self.draw_factors(factor_key, state))
        )

    def draw(self, key: PRNGKeyArray, state: TokenState) -> Sites:
        if "loadings" in self.known:
            return self.mean_scores(state)
        return self.pack(*self.draw_factors(key, state), state.hyper)

    def _tokens(self) -> Entries:
        """An entry per token, of value 1, and then padding."""
        counts = self.data.counts
        ends = jnp.cumsum(counts.values.astype(jnp.int32))
        entry = jnp.cumsum(jnp.zeros(self.length, jnp.int32).at[ends].add(1, mode="drop"))
        rows, columns = (axis.at[entry].get(mode="clip") for axis in (counts.rows, counts.columns))
        return Entries(rows, columns, (jnp.arange(self.length) < ends[-1]).astype(float))

    def _uniforms(self, key: PRNGKeyArray, tokens: Entries) -> Array:
        uniforms = jax.random.uniform(key, (self.length,))
        if "loadings" not in self.known:
            return uniforms
        # Independent rows share their random numbers, so that none depends on its neighbours.
        return uniforms[jnp.arange(self.length) - jnp.searchsorted(tokens.rows, tokens.rows)]

    def _counts_and_weights(self, state: TokenState) -> tuple[Tally, Weights]:
        counts, gamma = state.tally.plus(state.imputed), self.word_prior(state.hyper)[:, 0]
        exposure = jnp.ones((1, self.model.rank))
        if "loadings" in self.known:
            counts, gamma = Tally(counts.rows, floored(self.known["loadings"].T)), 0 * gamma
            exposure = self.row_exposure(counts.words)
        scale, first = map(jnp.atleast_2d, self.row_prior(state.hyper, exposure).token_weights())
        groups = jnp.asarray(self.groups.numbers)
        return counts, Weights(state.hyper["alpha"], scale, floored(first), gamma, groups)

    def _swept(self, state: TokenState, assignments: Array, counts: Tally) -> TokenState:
        if state.imputed is not None:
            counts = Tally(counts.rows - state.imputed.rows, counts.words - state.imputed.words)
        return state._replace(assignments=assignments, tally=counts)


@register(GammaPoisson, "collapsed_gibbs")
class GammaPoissonCollapsed(CollapsedGibbs):
    row_prior = GammaRows


@register(ConditionalGammaPoisson, "collapsed_gibbs")
class ConditionalCollapsed(CollapsedGibbs):
    row_prior = SpikeGammaRows


@register(DirichletMultinomial, "collapsed_gibbs")
class MultinomialCollapsed(CollapsedGibbs):
    row_prior = DirichletRows
