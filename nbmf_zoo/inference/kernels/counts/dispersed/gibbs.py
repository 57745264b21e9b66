"""Gibbs sampling with the tokens, and with a Gamma factor for every observed cell."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from nbmf_zoo.core.sites import Sites
from nbmf_zoo.distributions import log_gamma_ratio, sample_gamma
from nbmf_zoo.encoded.every_cell import Pair
from nbmf_zoo.inference.base.contract import Kernel, Sampler
from nbmf_zoo.inference.base.registry import register
from nbmf_zoo.inference.kernels.counts.allocation import draw_tally
from nbmf_zoo.inference.kernels.counts.conditionals import Conditionals, Point
from nbmf_zoo.inference.kernels.counts.dispersed.vb import NegBinomialVb
from nbmf_zoo.inference.kernels.counts.dispersed.weights import Weighted
from nbmf_zoo.inference.kernels.counts.hamiltonian import sometimes_moved
from nbmf_zoo.inference.kernels.counts.row_priors import GammaRows
from nbmf_zoo.inference.updates.concentrations import log_hyperprior
from nbmf_zoo.models import NegBinomialNMF


@register(NegBinomialNMF, "gibbs")
class NegBinomialGibbs(
    Weighted[Point], Sampler[Point], sweep_work=lambda cells, lines, rank: 2e5 + 300 * cells
):
    """A step moves the dispersion, and then draws the tokens, the loadings and the scores.

    The cells' factors are drawn afresh for each of the last two, and only their sums are kept. Deep
    counts also get Hamiltonian moves, with the tokens and those factors integrated out.
    """

    splits = _pads = _pads_rank = True

    @classmethod
    def for_rows(cls) -> type[Kernel]:
        """Return `vb`, since with held loadings this sampler has no move that suits deep rows."""
        return NegBinomialVb

    def init(self, key: PRNGKeyArray, start: Sites) -> Point:
        return Point(*self.unpack(start))

    def step(self, key: PRNGKeyArray, state: Point) -> Point:
        keys = jax.random.split(key, 8)
        if "dispersion" in self.learned:
            state = self._dispersion_moved(keys[0], state)
        tally = draw_tally(self.rows.key(keys[1]), self.backend, self.data.counts, *state[:2])
        conditionals, by_word = Conditionals(self, GammaRows), self.joined(tally).words
        of_words = partial(self._exposure, 1, keys[2], state)
        state = conditionals.words_given_scores(keys[3], state, by_word, of_words)
        of_rows = self._exposure(0, keys[4], state)
        state = conditionals.scores_given_words(keys[5], state, tally.rows, of_rows)
        return Point(*sometimes_moved(keys[6:], self, state.hyper, state[:2]), state.hyper)

    def draw(self, key: PRNGKeyArray, state: Point) -> Sites:
        return self.pack(*state)

    def likelihood_gain(self, old: Pair, new: Pair, hyper: Sites) -> Float[Array, ""]:
        r, before, after = hyper["dispersion"], self.rates(old, hyper), self.rates(new, hyper)
        zeros = self.over_cells(
            lambda *b: (0.0, jnp.log1p((b[3] - b[2]) / (r + b[2]))), hyper, old, new
        )
        odds = jnp.log(after / before * (r + before) / (r + after))
        return self.rows.total((self.data.counts.values * odds).sum()) - r * zeros[2]

    def _exposure(self, side: int, key: PRNGKeyArray, state: Point) -> Array:
        """Draw the cells' factors, and return the exposure of the scores (0) or loadings (1)."""
        r, key = state.hyper["dispersion"], self.rows.key(key)

        def of_block(number: Array, counts: Array, mean: Array) -> tuple[Array, float]:
            return sample_gamma(jax.random.fold_in(key, number), r + counts, r + mean), 0.0

        return self.over_cells(of_block, state.hyper, state[:2])[side]

    def _dispersion_moved(self, key: PRNGKeyArray, state: Point) -> Point:
        """Make a Metropolis step on the log dispersion, with the cells' factors integrated out.

        The step's scale is drawn between 1 and the least width that the posterior can have.
        """
        scale, hurdle = jax.random.uniform(jax.random.fold_in(key, 1), (2,))
        old, prior = state.hyper["dispersion"], self.model.hyperpriors()["dispersion"]
        new = old * jnp.exp(jax.random.normal(key) * (1 + self.nonzeros) ** (-scale / 2))

        def of_block(_: Array, __: Array, mean: Array) -> tuple[float, Array]:
            return 0.0, old * jnp.log1p(mean / old) - new * jnp.log1p(mean / new)

        # Of two equal forms, each count takes the one in which less cancels.
        counts, change = self.distinct[0], new - old
        few = log_gamma_ratio(new, counts) - log_gamma_ratio(old, counts)
        many = log_gamma_ratio(old + counts, change) - log_gamma_ratio(old, change)
        gain = self.over_counts(jnp.where(counts < abs(change), few, many))
        each = self.data.counts.values * jnp.log1p(
            change / (old + self.rates(state[:2], state.hyper))
        )
        gain += self.over_cells(of_block, state.hyper, state[:2])[2] - self.rows.total(each.sum())
        gain += log_hyperprior(prior, new) - log_hyperprior(prior, old)
        moved = jnp.where(gain > jnp.log(hurdle), new, old)
        return state._replace(hyper=state.hyper | {"dispersion": moved})
