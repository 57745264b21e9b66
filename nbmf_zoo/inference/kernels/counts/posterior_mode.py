"""The mode of the Gamma-Poisson posterior, by majorisation-minimisation."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from nbmf_zoo.core.sites import Sites
from nbmf_zoo.distributions import GroupedDirichlet
from nbmf_zoo.inference.base.contract import Optimiser
from nbmf_zoo.inference.base.registry import register
from nbmf_zoo.inference.kernels.counts.allocation import Tally
from nbmf_zoo.inference.kernels.counts.components import refusing_regressions
from nbmf_zoo.inference.kernels.counts.em_start import EmStarted
from nbmf_zoo.inference.kernels.counts.simplex import best_on_simplex
from nbmf_zoo.inference.kernels.counts.vb import GammaPoissonVb
from nbmf_zoo.models import GammaPoisson, Model

FLOOR = 1e-12

_PILOT_ITERATIONS = 30


class MmState(NamedTuple):
    """The factors, the hyperparameters, and the expected tokens under those factors."""

    scores: Float[Array, "rows rank"]
    words: Float[Array, "columns rank"]
    hyper: Sites
    tally: Tally


@register(GammaPoisson, "mm")
class GammaPoissonMap(EmStarted[MmState], Optimiser[MmState], takes_fractions=True):
    """A step raises the log joint density over the scores, and then over the loadings.

    With alpha or gamma below 1 the density is unbounded at zero, so both factors stay at or above
    `FLOOR`. For the same reason it cannot fit hyperparameters. Those left out come from a short run
    of `vb`, with 1 added to alpha and gamma, which puts the mode where that run's mean is.
    """

    tol: ClassVar[float] = 1e-5
    splits = True

    @classmethod
    def refuses(cls, model: Model) -> str | None:
        return refusing_regressions(model) or super().refuses(model)

    def init(self, key: PRNGKeyArray, start: Sites) -> MmState:
        if self.learned:
            vb = GammaPoissonVb(self.model, self.data, fixed=self.fixed, backend=self.backend)
            vb = vb.replace(part=self.part)
            last = lax.fori_loop(
                0, _PILOT_ITERATIONS, lambda _, s: vb.step(key, s)[0], vb.init(key, start)
            )
            start = {
                name: v + (name in ("alpha", "gamma")) for name, v in vb.estimate(last).items()
            }
            start["scores"] /= self.model._token
        scores, words, hyper = self.unpack(start)
        return MmState(scores, words, hyper, self.expect(scores, words, logs=False)[0])

    def step(self, key: PRNGKeyArray, state: MmState) -> tuple[MmState, Float[Array, ""]]:
        hyper, words = self.by_row(state.hyper), state.words
        mode = (state.tally.rows + (hyper["alpha"] - 1)) / (
            hyper["beta"] + self.row_exposure(words, hyper)
        )
        scores = jnp.maximum(mode, FLOOR)
        log_prior = self.rows.sum(dist.Gamma(hyper["alpha"], hyper["beta"]).log_prob(scores)).sum()
        if "loadings" not in self.known:
            words = self.unpadded(self._better_words(state, self.word_exposure(scores, hyper)))
            prior = GroupedDirichlet(self.word_prior(hyper).T, self.groups)
            log_prior += self.inferred(prior.log_prob(words.T)).sum()
        tally, logs = self.expect(scores, words)
        objective = logs + self.other_terms(scores, words, hyper) + log_prior
        return MmState(scores, words, state.hyper, tally), objective

    def estimate(self, state: MmState) -> Sites:
        return self.pack(state.scores, state.words, state.hyper)

    def _better_words(
        self, state: MmState, cost: Float[Array, "#columns rank"]
    ) -> Float[Array, "columns rank"]:
        """Return the words that maximise the bound, keeping a component's old ones if better."""
        gain = state.tally.words + (self.word_prior(state.hyper) - 1)
        words = best_on_simplex(gain, cost, FLOOR)
        # A negative gain makes the majoriser convex, and a component with no positive one is dead.
        change = (gain * jnp.log(words / state.words) - cost * (words - state.words)).sum(axis=0)
        worse = (change < 0) & (gain < 0).any(axis=0) & (len(cost) > 1)
        return jnp.where(worse | (gain <= 0).all(axis=0), state.words, words)
