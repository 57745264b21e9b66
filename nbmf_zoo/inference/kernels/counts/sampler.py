"""What the direct and the collapsed sampler share: everything that follows from a tally."""

from typing import Any, ClassVar, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from nbmf_zoo.core.sites import Sites
from nbmf_zoo.distributions import GroupedDirichlet
from nbmf_zoo.inference.base.collapsed import factor_blocks
from nbmf_zoo.inference.base.contract import Block, Sampler, deprecated_statistics
from nbmf_zoo.inference.kernels.counts.allocation import POISSON, Tally, draw_tally
from nbmf_zoo.inference.kernels.counts.components import ComponentKernel
from nbmf_zoo.inference.kernels.counts.row_priors import RowPrior
from nbmf_zoo.inference.updates.concentrations import log_hyperprior, rising_change


class Tallied(Protocol):
    """A state with the tokens of the observed cells, and those imputed for the missing ones."""

    @property
    def tally(self) -> Tally: ...
    @property
    def imputed(self) -> Tally | None: ...
    @property
    def hyper(self) -> Sites: ...


State = TypeVar("State", bound=Tallied)


class TallySampler(ComponentKernel[State], Sampler[State]):
    row_prior: ClassVar[type[RowPrior]]

    def impute(self, key: PRNGKeyArray, scores: Array, words: Array) -> Tally | None:
        """Tokens for the missing cells. Without them the loadings would not be Dirichlet."""
        if self.missing is None or "loadings" in self.known:
            return None
        scores = scores * self.exposure
        return self.joined(draw_tally(key, self.backend, self.missing, scores, words, POISSON))

    def resample_hyper(self, key: PRNGKeyArray, state: State) -> Sites:
        """Both factors are integrated out, so they must be drawn again before they are used."""
        row_key, word_key = jax.random.split(key)
        hyper, tally = dict(state.hyper), state.tally.plus(state.imputed)
        hyperpriors = {name: self.model.hyperpriors()[name] for name in self.learned}
        if "gamma" in hyperpriors:
            hyper["gamma"] = self.resample_gamma(word_key, hyper["gamma"], tally.words)
        if of_rows := {name: prior for name, prior in hyperpriors.items() if name != "gamma"}:
            prior = self.row_prior(hyper, self.exposure)
            hyper.update(prior.resample(row_key, tally.rows, of_rows, self.rows))
        return hyper

    def resample_gamma(self, key: PRNGKeyArray, gamma: Array, words: Array) -> Array:
        """A Metropolis step for the one concentration of all the loadings."""
        step_key, accept_key = jax.random.split(key)
        new = gamma * jnp.exp(2 * jax.random.normal(step_key) / jnp.sqrt(1 + (words > 0).sum()))
        hyperprior, sizes = self.model.hyperpriors()["gamma"], self.groups.sum(jnp.ones(len(words)))
        gain = rising_change(words, gamma, new).sum()
        gain -= rising_change(self.groups.sum(words.T), sizes * gamma, sizes * new).sum()
        gain += log_hyperprior(hyperprior, new) - log_hyperprior(hyperprior, gamma)
        return jnp.where(gain > -jax.random.exponential(accept_key), new, gamma)

    def draw_factors(self, key: PRNGKeyArray, state: State) -> tuple[Array, Array]:
        """The words given all tokens, then the scores given the words and the observed tokens.

        Leaving the imputed tokens out of the latter lets a mostly missing row move freely.
        """
        key, spike_key = jax.random.split(key)
        shapes = state.tally.rows + state.hyper["alpha"]
        if "loadings" in self.known:
            (logs,), words = self.rows.log_gammas(key, [shapes], []), self.known["loadings"].T
        else:
            of_words = state.tally.plus(state.imputed).words + self.word_prior(state.hyper)
            logs, word_logs = self.rows.log_gammas(key, [shapes], [of_words])
            words = self.groups.softmax(word_logs.T).T
        prior = self.row_prior(state.hyper, self.row_exposure(words))
        return prior.scores(self.rows.key(spike_key), logs, state.tally.rows), words

    def mean_scores(self, state: State) -> Sites:
        """Given the loadings only the average is wanted, and the conditional mean is steadier."""
        prior = self.row_prior(state.hyper, self.row_exposure(self.known["loadings"].T))
        return {"scores": prior.mean(state.tally.rows)}

    def blocks(self) -> tuple[Block, ...]:
        def conditionals(state: State) -> dict[str, Any]:
            tally = state.tally.plus(state.imputed)
            return {
                "scores": self.row_prior(state.hyper).posterior(tally.rows),
                "loadings": GroupedDirichlet(
                    (tally.words + self.word_prior(state.hyper)).T, self.groups
                ),
            }

        def draw(key: PRNGKeyArray, state: State) -> Sites:
            keyed = zip(jax.random.split(key), conditionals(state).items(), strict=True)
            return {name: conditional.sample(k) for k, (name, conditional) in keyed}

        def log_densities(state: State, sites: Sites) -> Sites:
            return {name: c.log_prob(sites[name]) for name, c in conditionals(state).items()}

        return factor_blocks(draw, log_densities, "loadings")

    @deprecated_statistics
    def statistics(self, state: State) -> Array:
        return state.tally.plus(state.imputed).words
