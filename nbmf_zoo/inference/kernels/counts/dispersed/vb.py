"""Variational Bayes with a Gamma q for each score and each cell's factor, and point loadings."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from nbmf_zoo.core.sites import Sites
from nbmf_zoo.inference.base.contract import Optimiser
from nbmf_zoo.inference.base.registry import register
from nbmf_zoo.inference.base.stochastic import blend
from nbmf_zoo.inference.kernels.counts.allocation import Tally, floored
from nbmf_zoo.inference.kernels.counts.dispersed.weights import Weighted
from nbmf_zoo.inference.kernels.counts.regressions.effects import Effects
from nbmf_zoo.inference.kernels.counts.simplex import best_on_simplex
from nbmf_zoo.inference.kernels.counts.vb import GammaPoissonVb, VbState
from nbmf_zoo.models import Model, NegBinomialNMF


class Ascent(NamedTuple):
    """The best point so far, and where to go from it.

    Attributes:
        now: The distributions at that point.
        bound: The objective there.
        aim: The distributions that the updates give there.
        reach: The share of the way to `aim` that the next step goes.
    """

    now: VbState
    bound: Float[Array, ""]
    aim: VbState
    reach: Float[Array, ""]


@register(NegBinomialNMF, "vb")
class NegBinomialVb(Weighted[Ascent], Optimiser[Ascent]):
    """The bound is that of `GammaPoissonVb`, with the best q of each cell's factor put in.

    Coordinate ascent on it would crawl, since the factor of a deep cell undoes nearly all of any
    change in its mean. So the tokens that the factors account for are taken off both sides of each
    update, which leaves its fixed point where it was. A step that lowers the bound is dropped, and
    tried again at half its length.
    """

    splits = _pads = _pads_rank = True
    tol: ClassVar[float] = 1e-6

    @classmethod
    def predicts_from_means(cls, model: Model) -> bool:
        return True

    @property
    def poisson(self) -> GammaPoissonVb:
        """The Poisson kernel on the same data, which has the terms that the two bounds share."""
        kernel = object.__new__(GammaPoissonVb)
        vars(kernel).update(vars(self))
        return kernel

    def init(self, key: PRNGKeyArray, start: Sites) -> Ascent:
        first = self.poisson.init(key, start)
        scores, own = floored(start["scores"] * self.data.effort), self.by_row(first.hyper)
        # The scores of the start are the means, as far as exposures near the Poisson ones allow.
        exposure = jnp.clip(
            (own["alpha"] + first.counts) / scores - own["beta"],
            0,
            2 * jnp.maximum(first.exposure, 1),
        )
        first = first._replace(exposure=exposure)
        return Ascent(first, jnp.array(-jnp.inf), first, jnp.ones(()))

    def step(self, key: PRNGKeyArray, state: Ascent) -> tuple[Ascent, Float[Array, ""]]:
        found = self.updated(blend(state.now, state.aim, state.reach))[0]
        # All rows keep or drop a step together, which would tie a new row to the others.
        kept = (found.bound >= state.bound) | self.rows_only
        dropped = state._replace(reach=state.reach / 2)
        state = jax.tree.map(lambda new, old: jnp.where(kept, new, old), found, dropped)
        return state, state.bound

    def updated(self, now: VbState) -> tuple[Ascent, Array, Array]:
        """Return the state at these distributions, and the tokens and cost of its next loadings."""
        vb, r = self.poisson, now.hyper["dispersion"]
        (now, bound), means = vb.share_tokens(now), floored(vb.mean(now))
        factors = means, now.words
        bound += self.rows.sum(now.exposure * means).sum() - self.count_terms(now.hyper)
        bound += self.rest(factors, now.hyper)

        _, of_rows, of_words = self.pull(factors, now.hyper)
        rates = self.rates(factors, now.hyper)
        absorbed = self.tally_of(rates / (r + rates), factors)
        taken = Tally._make(map(jnp.minimum, absorbed, now.tally))
        plain = now._replace(counts=now.tally.rows, exposure=of_rows + absorbed.rows / means)
        hyper = self.with_dispersion(factors, vb.of_rows(plain))
        shapes = hyper["alpha"] + (plain.counts - taken.rows)
        beta = self.by_row(hyper)["beta"]
        rate = beta + of_rows + (absorbed.rows - taken.rows) / means
        aim = plain._replace(hyper=hyper, exposure=rate * (1 + taken.rows / shapes) - beta)
        tokens = now.tally.words - taken.words
        cost = of_words + (absorbed.words - taken.words) / floored(now.words)
        if "loadings" not in self.known:
            gain = tokens + self.word_prior(hyper)
            aim = aim._replace(words=self.unpadded(best_on_simplex(gain, cost)))
        if "effects" in self.regressions:
            # Taken at the old factors, this step would repeat what theirs have already made up.
            stepped = Effects(self, hyper).ascent((vb.mean(aim), aim.words))
            aim = vb.levelled(aim._replace(hyper=stepped))
        return Ascent(now, bound, aim, jnp.ones(())), tokens, cost

    def estimate(self, state: Ascent) -> Sites:
        return self.poisson.estimate(state.now)

    def widened(self, key: PRNGKeyArray, state: Ascent) -> Ascent:
        """Widen as the Poisson kernel does, with each count at the weight that its noise leaves."""
        vb, now, r = self.poisson, state.now, state.now.hyper["dispersion"]
        shares = r / (r + self.rates((vb.mean(now), now.words), now.hyper))
        return state._replace(now=vb.widened(key, now, shares))

    def draw(self, key: PRNGKeyArray, state: Ascent) -> Sites:
        return self.poisson.draw(key, state.now)
