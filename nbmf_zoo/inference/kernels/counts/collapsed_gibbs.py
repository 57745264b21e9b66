"""Rao-Blackwellised Gibbs sampling (Figure 7), in which both factors are integrated out."""

from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, Integer, PRNGKeyArray

from nbmf_zoo.core.sites import Sites
from nbmf_zoo.data import DataError
from nbmf_zoo.distributions import category_type, pick
from nbmf_zoo.encoded.buckets import padded_length
from nbmf_zoo.encoded.places import Points
from nbmf_zoo.encoded.rows import Rows
from nbmf_zoo.encoded.sparse import Entries, Sparse
from nbmf_zoo.inference.base.collapsed import CollapsedSampler
from nbmf_zoo.inference.base.offers import Block
from nbmf_zoo.inference.base.registry import register
from nbmf_zoo.inference.cpu.callback import call_in_place, in_lanes
from nbmf_zoo.inference.kernels.counts.allocation import EntryBlocks, Tally, floored, in_blocks
from nbmf_zoo.inference.kernels.counts.conditionals import Conditionals
from nbmf_zoo.inference.kernels.counts.em_start import EmStarted
from nbmf_zoo.inference.kernels.counts.pruning import DeepKernel
from nbmf_zoo.inference.kernels.counts.row_priors import (
    DirichletRows,
    GammaRows,
    RowPrior,
    SpikeGammaRows,
)
from nbmf_zoo.models import (
    ConditionalGammaPoisson,
    DirichletMultinomial,
    GammaPoisson,
    Model,
    tokens_are_few,
)

# The tokens of each component by row, by word and by group of words.
_Counts = tuple[Float[Array, "rows rank"], Float[Array, "columns rank"], Int[Array, "groups rank"]]


class TokenState(NamedTuple):
    """The state of the collapsed sampler.

    Attributes:
        assignments: The component of each token, in the order of the cells, and then padding.
        hyper: The hyperparameters, whether given or learned.
        tally: The counts of the observed tokens. Held loadings take the place of its `words`.
        imputed: The counts of the tokens drawn for missing cells, if there are any.
    """

    assignments: Integer[Array, " tokens"]
    hyper: Sites
    tally: Tally
    imputed: Tally | None


class Weights(NamedTuple):
    """What a token's conditional (Table IV) needs beside the counts.

    Attributes:
        alpha: The shape of the scores' prior.
        scale: The factor of `count + alpha` in a row's weight for a component. It has a single row
            where all rows have the same exposure.
        first: The weight of a component of which the row has no other token, likewise.
        gamma: The concentration of the loadings' prior, or zero if the loadings are held.
        groups: The number of each column's group.
    """

    alpha: Float[Array, " rank"]
    scale: Float[Array, "#rows rank"]
    first: Float[Array, "#rows rank"]
    gamma: Float[Array, " columns"]
    groups: Int[Array, " columns"]


class CollapsedGibbs(EmStarted[TokenState], CollapsedSampler[TokenState], bytes_per_token=18):
    """A step draws each token's component in turn, given those of all the others (Table IV).

    It then updates the learned hyperparameters and imputes the missing cells. The factors are drawn
    only for that, and when a draw is kept. Held loadings stand in for the word counts, and no token
    moves them.

    Attributes:
        row_prior: The prior of a row's scores, which each model's subclass names.
        fewest_for_strands: The fewest rows, tokens, and tokens for each component, from which the
            compiled sweep is that of `token_strands`. It gains little on less data.
        rank_for_lists: The rank from which it is that of `token_lists`.
        length: The number of tokens, with padding.
        loop: The name of the compiled sweep. Those two need free loadings, one group of columns,
            and scores without a spike at zero or a rate by row.

    Raises:
        DataError: If the counts are so large that visiting every token would be too slow.
    """

    row_prior: ClassVar[type[RowPrior]]
    fewest_for_strands: ClassVar[tuple[int, int, int]] = 64, 100_000, 1000
    rank_for_lists: ClassVar[int] = 200

    @classmethod
    def refuses(cls, model: Model) -> str | None:
        if model.traits.extras == "known components" or "term" in model.traits.labels:
            taken = "covariates" if "term" in model.traits.labels else "known components"
            return f"This method integrates the loadings out, so it takes no {taken}."
        return super().refuses(model)

    def __init__(
        self, model: Model, data: Sparse, *, fixed: Sites | None = None, backend: str = "auto"
    ) -> None:
        super().__init__(model, data, fixed=fixed, backend=backend)
        if self.is_uneven:
            raise DataError(
                "collapsed_gibbs takes an exposure only by row. Use the method 'gibbs'."
            )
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
        sizes = np.array([data.shape[0], tokens, tokens / model.rank])
        is_plain = (
            "loadings" not in self.known
            and self.groups.size == 1
            and not issubclass(self.row_prior, SpikeGammaRows)
            and (model.per_token or not (data.design or self.model.prevalence))
        )
        self.loop = "token_sweep"
        if is_plain and model.rank >= self.rank_for_lists:
            self.loop = "token_lists"
        elif is_plain and (sizes >= self.fewest_for_strands).all():
            self.loop = "token_strands"

    def _padded(self, rows: Rows, columns: Rows, probes: Points) -> Self:
        tokens = int(np.asarray(self.data.counts.values).sum(dtype=float))
        least = 0 if rows._steps else 2 * len(self.data.counts.values)
        length = padded_length(max(tokens, least), rows._steps)
        return super()._padded(rows, columns, probes).replace(length=length)

    @property
    def conditionals(self) -> Conditionals:
        """The draws of everything but the tokens."""
        return Conditionals(self, self.row_prior)

    def init(self, key: PRNGKeyArray, start: Sites) -> TokenState:
        scores, words, hyper = self.unpack(start)
        key, missing_key = jax.random.split(key)
        tokens = self._tokens()
        live = jnp.where(scores > 0, floored(scores), 0)

        def assign(block: tuple[EntryBlocks, Float[Array, " size"]]) -> Integer[Array, " size"]:
            return pick(block[1], live[block[0].rows] * floored(words)[block[0].columns])

        noisy = tokens._replace(values=self._uniforms(key, tokens))
        blocks = in_blocks(tokens, self.model.rank), in_blocks(noisy, self.model.rank)
        picks = lax.map(assign, (blocks[0], blocks[1].values)).ravel()[: self.length]
        tally = Tally(
            jnp.zeros_like(scores).at[tokens.rows, picks].add(tokens.values),
            jnp.zeros_like(words).at[tokens.columns, picks].add(tokens.values),
        )
        assignments = picks.astype(category_type(self.model.rank))
        imputed = self.conditionals.impute(missing_key, scores, words)
        return TokenState(assignments, hyper, tally, imputed)

    def jax_sweep(self, key: PRNGKeyArray, state: TokenState) -> TokenState:
        """Draw each token's component by Table IV, with the token itself taken off the counts."""
        tokens, (rows, words), weights = self._tokens(), *self._counts_and_weights(state)
        moves = "loadings" not in self.known
        # Integers, because a component may hold more tokens than float32 can count.
        totals = self.groups.sum(words.T.astype(int)).T
        prior_totals = self.groups.sum(weights.gamma) + (not moves)

        def visit(counts: _Counts, token: tuple[Array, ...]) -> tuple[_Counts, Integer[Array, ""]]:
            i, j, is_real, old, uniform = token
            g, own = weights.groups[j], jnp.minimum(i, len(weights.scale) - 1)

            def moved(counts: _Counts, k: Integer[Array, ""], step: Float[Array, ""]) -> _Counts:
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
        read: tuple[Array, ...]
        if self.loop != "token_sweep":
            by_row = in_lanes(counts.rows)
            read = in_lanes(weights.alpha), in_lanes(weights.scale[0]), weights.gamma
        else:
            by_row = counts.rows
            read = *weights, jnp.array([self._word_step])
        changed = state.assignments, by_row, in_lanes(counts.words)
        assignments, *tables = call_in_place(
            f"{__package__}.sweeps.{self.loop}", "sweeps", changed, *self.data.counts, *read, seeds
        )
        return self._swept(state, assignments, Tally(*(t[:, : self.model.rank] for t in tables)))

    @property
    def only_sweeps(self) -> bool:
        imputes = self.missing is not None and "loadings" not in self.known
        return not (self.learned or self.regressions or imputes)

    def between_sweeps(self, key: PRNGKeyArray, state: TokenState) -> TokenState:
        """Update the hyperparameters, and draw afresh the imputed tokens, which no sweep moves."""
        hyper_key, factor_key, missing_key = jax.random.split(key, 3)
        state = state._replace(hyper=self.conditionals.resample_hyper(hyper_key, state))
        if state.imputed is None:
            return state
        scores, words = self.conditionals.draw_factors(factor_key, state)
        return state._replace(imputed=self.conditionals.impute(missing_key, scores, words))

    def draw(self, key: PRNGKeyArray, state: TokenState) -> Sites:
        if self.rows_only:
            return self.conditionals.mean_scores(state)
        return self.pack(*self.conditionals.draw_factors(key, state), state.hyper)

    def blocks(self) -> tuple[Block, ...]:
        return self.conditionals.blocks()

    def _tokens(self) -> Entries:
        """Return an entry of value 1 for each token, followed by padding of value 0."""
        counts = self.data.counts
        ends = jnp.cumsum(counts.values.astype(jnp.int32))
        entry = jnp.cumsum(jnp.zeros(self.length, jnp.int32).at[ends].add(1, mode="drop"))
        rows, columns = (axis.at[entry].get(mode="clip") for axis in (counts.rows, counts.columns))
        return Entries(rows, columns, (jnp.arange(self.length) < ends[-1]).astype(float))

    def _uniforms(self, key: PRNGKeyArray, tokens: Entries) -> Float[Array, " tokens"]:
        """Return the uniform number with which each token picks its component."""
        uniforms = jax.random.uniform(key, (self.length,))
        if not self.rows_only:
            return uniforms
        # New rows all use the same numbers, so that no row's result depends on its neighbours.
        return uniforms[jnp.arange(self.length) - jnp.searchsorted(tokens.rows, tokens.rows)]

    @property
    def _word_step(self) -> float:
        """What a token adds to its word's count in the compiled sweep: 1, unless that is held.

        At exactly 0 the sweep also gives every row the same random numbers, which suits only new
        rows. Otherwise held loadings get a step so small that it is lost in rounding.
        """
        if "loadings" not in self.known:
            return 1.0
        return 0.0 if self.rows_only else float(np.finfo(np.float32).tiny)

    def _counts_and_weights(self, state: TokenState) -> tuple[Tally, Weights]:
        """Return what a sweep reads: the counts with imputed tokens and seeds, and the weights."""
        counts, gamma = state.tally.plus(state.imputed), self.smoothing(state.hyper)[:, 0]
        counts = counts._replace(words=counts.words + self.seeded)
        exposure = jnp.ones((1, self.model.rank))
        if "loadings" in self.known:
            counts, gamma = Tally(counts.rows, floored(self.known["loadings"].T)), 0 * gamma
            exposure = self.row_exposure(counts.words, state.hyper)
        prior, (alpha, excess) = self.conditionals.prior(state.hyper, exposure), self._shapes(state)
        if excess is not None:
            prior = self.row_prior({"alpha": alpha})
            counts = counts._replace(rows=counts.rows + excess)
        scale, first = map(jnp.atleast_2d, prior.token_weights())
        groups = jnp.asarray(self.groups.numbers)
        alpha, first = map(self._components.only, (alpha, floored(first)))
        return counts, Weights(alpha, scale, first, gamma, groups)

    def _shapes(self, state: TokenState) -> tuple[Float[Array, " rank"], Array | None]:
        """Return the least shape of any row's prior, and each row's excess if the rows differ.

        A sweep takes that excess as further counts.
        """
        shapes = self.conditionals.prior(state.hyper).shapes
        if shapes.ndim == 1:
            return shapes, None
        return shapes.min(axis=0), self._components.only(shapes - shapes.min(axis=0))

    def _swept(
        self, state: TokenState, assignments: Integer[Array, " tokens"], counts: Tally
    ) -> TokenState:
        """Return the state after a sweep, with imputed tokens and seeds taken off its counts."""
        counts = counts._replace(words=counts.words - self.seeded)
        if (excess := self._shapes(state)[1]) is not None:
            counts = counts._replace(rows=jnp.round(counts.rows - excess))
        if state.imputed is not None:
            counts = Tally(counts.rows - state.imputed.rows, counts.words - state.imputed.words)
        return state._replace(assignments=assignments, tally=counts)


@register(GammaPoisson, "collapsed_gibbs")
class GammaPoissonCollapsed(CollapsedGibbs, DeepKernel[TokenState]):
    """The collapsed sampler with Gamma scores."""

    _pads = _pads_rank = True
    row_prior = GammaRows


@register(ConditionalGammaPoisson, "collapsed_gibbs")
class ConditionalCollapsed(CollapsedGibbs, DeepKernel[TokenState]):
    """The collapsed sampler with Gamma scores that may be exactly zero."""

    _pads = _pads_rank = True
    row_prior = SpikeGammaRows


@register(DirichletMultinomial, "collapsed_gibbs")
class MultinomialCollapsed(CollapsedGibbs):
    """The collapsed sampler with Dirichlet scores, as in latent Dirichlet allocation."""

    _pads = _pads_rank = True
    row_prior = DirichletRows
