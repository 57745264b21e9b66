"""The conditionals given the tokens, which the direct and the collapsed sampler both draw from."""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, Float, PRNGKeyArray

from nbmf_zoo.core.sites import Sites
from nbmf_zoo.distributions import GroupedDirichlet, log_gamma_ratio
from nbmf_zoo.inference.base.collapsed import factor_blocks
from nbmf_zoo.inference.base.offers import Block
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


class GibbsState(NamedTuple):
    """The state of the direct sampler. Its tokens were drawn last, given its factors.

    Attributes:
        scores: The paper's l, or m for the multinomial model.
        words: The loadings transposed, the paper's Θ.
        hyper: The hyperparameters, whether given or learned.
        tally: The counts of the observed tokens.
        imputed: The counts of the tokens drawn for missing cells, if there are any.
    """

    scores: Float[Array, "rows rank"]
    words: Float[Array, "columns rank"]
    hyper: Sites
    tally: Tally
    imputed: Tally | None


class Conditionals:
    """Draws of the factors, the hyperparameters and the missing counts, given a state's tokens.

    The two samplers differ only in how they assign tokens to components, and leave the rest to
    this part.

    Attributes:
        kernel: The sampler, which supplies the model, the data and the held sites.
        row_prior: The prior of a row's scores, which is what tells the models apart.
    """

    def __init__(self, kernel: ComponentKernel, row_prior: type[RowPrior]) -> None:
        self.kernel, self.row_prior = kernel, row_prior

    def draw_factors(
        self, key: PRNGKeyArray, state: Tallied
    ) -> tuple[Float[Array, "rows rank"], Float[Array, "columns rank"]]:
        """Draw the words given all tokens, then the scores given the words and the observed tokens.

        Leaving the imputed tokens out of the scores' draw lets a mostly missing row move freely.
        Table III has the scores' conditionals. Returns `(scores, words)`.
        """
        kernel = self.kernel
        key, spike_key = jax.random.split(key)
        shapes = state.tally.rows + state.hyper["alpha"]
        if "loadings" in kernel.known:
            (logs,), words = kernel.rows.log_gammas(key, [shapes], []), kernel.known["loadings"].T
        else:
            of_words = state.tally.plus(state.imputed).words + kernel.word_prior(state.hyper)
            of_words = kernel._real_columns.only(of_words, 1)
            logs, word_logs = kernel.rows.log_gammas(key, [shapes], [of_words])
            words = self.words_from(word_logs)
        prior = self.row_prior(state.hyper, kernel.row_exposure(words))
        return prior.scores(kernel.rows.key(spike_key), logs, state.tally.rows), words

    def words_from(self, logs: Float[Array, "columns rank"]) -> Float[Array, "columns rank"]:
        """Return the Dirichlet draws that the logs of Gamma draws give, and the known words."""
        logs = self.kernel._real_columns.only(logs, -jnp.inf)
        return self.kernel.anchors.hold(self.kernel.groups.softmax(logs.T).T)

    def mean_scores(self, state: Tallied) -> Sites:
        """Return the scores' conditional mean, given the tokens and the held loadings.

        `Fit.transform` wants only the average over draws, which this gives with less noise.
        """
        exposure = self.kernel.row_exposure(self.kernel.known["loadings"].T)
        return {"scores": self.row_prior(state.hyper, exposure).mean(state.tally.rows)}

    def impute(
        self,
        key: PRNGKeyArray,
        scores: Float[Array, "rows rank"],
        words: Float[Array, "columns rank"],
    ) -> Tally | None:
        """Draw tokens for the missing cells, without which the loadings would not be Dirichlet.

        Returns `None` if no cell is missing, or if the loadings are held.
        """
        return None if "loadings" in self.kernel.known else self._missing_tally(key, scores, words)

    def resample_hyper(self, key: PRNGKeyArray, state: Tallied) -> Sites:
        """Return all the hyperparameters, after Metropolis steps on those that are learned.

        The free factors are integrated out, so they must be drawn again before they are used.
        """
        kernel, held = self.kernel, "loadings" in self.kernel.known
        row_key, word_key = jax.random.split(key)
        hyper, tally = dict(state.hyper), state.tally.plus(state.imputed)
        hyperpriors = {name: kernel.model.hyperpriors()[name] for name in kernel.learned}
        if "gamma" in hyperpriors and held:
            hyper["gamma"] = self.gamma_given_loadings(word_key, hyper["gamma"])
        elif "gamma" in hyperpriors:
            hyper["gamma"] = self.gamma_given_tokens(word_key, hyper["gamma"], tally.words)
        if of_rows := {name: prior for name, prior in hyperpriors.items() if name != "gamma"}:
            if held and kernel.missing is not None:
                # The move needs whole rows, and a state with held loadings has no imputed tokens.
                row_key, factor_key, missing_key = jax.random.split(row_key, 3)
                factors = self.draw_factors(factor_key, state)
                tally = tally.plus(self._missing_tally(kernel.rows.key(missing_key), *factors))
            prior = self.row_prior(hyper, kernel.exposure)
            hyper.update(prior.resample(row_key, tally.rows, of_rows, kernel.rows))
        return kernel.without_spares(hyper)

    def gamma_given_tokens(
        self, key: PRNGKeyArray, gamma: Float[Array, ""], tokens: Float[Array, "columns rank"]
    ) -> Float[Array, ""]:
        """Make a Metropolis step on the loadings' concentration, with the loadings summed out."""
        groups, hyperprior = self.kernel.groups, self.kernel.model.hyperpriors()["gamma"]
        step_key, accept_key = jax.random.split(key)
        tokens, sizes = self.kernel.inferred(tokens), self.kernel.group_sizes
        new = gamma * jnp.exp(2 * jax.random.normal(step_key) / jnp.sqrt(1 + (tokens > 0).sum()))

        def change(tokens: Float[Array, "columns rank"]) -> Float[Array, ""]:
            of_totals = rising_change(groups.sum(tokens.T), sizes * gamma, sizes * new).sum()
            return rising_change(tokens, gamma, new).sum() - of_totals

        gain = change(tokens + self.kernel.seeded)
        if self.kernel.anchors.seeds is not None:
            # The seeds' pseudo-counts belong to the prior, and are no evidence.
            gain -= change(jnp.asarray(self.kernel.seeded))
        gain += log_hyperprior(hyperprior, new) - log_hyperprior(hyperprior, gamma)
        return jnp.where(gain > -jax.random.exponential(accept_key), new, gamma)

    def gamma_given_loadings(self, key: PRNGKeyArray, gamma: Float[Array, ""]) -> Float[Array, ""]:
        """Make a Metropolis step on that concentration under the density of the held loadings."""
        groups, hyperprior = self.kernel.groups, self.kernel.model.hyperpriors()["gamma"]
        loadings = self.kernel.known["loadings"]
        step_key, accept_key = jax.random.split(key)
        new = gamma * jnp.exp(2 * jax.random.normal(step_key) / jnp.sqrt(1 + loadings.size))
        sizes, change = groups.sum(jnp.ones(loadings.shape[1])), new - gamma
        gain = change * jnp.log(jnp.maximum(loadings, jnp.finfo(gamma.dtype).tiny)).sum()
        gain += len(loadings) * log_gamma_ratio(sizes * gamma, sizes * change).sum()
        gain -= loadings.size * log_gamma_ratio(gamma, change)
        gain += log_hyperprior(hyperprior, new) - log_hyperprior(hyperprior, gamma)
        return jnp.where(gain > -jax.random.exponential(accept_key), new, gamma)

    def blocks(self) -> tuple[Block, ...]:
        """Return a Gibbs block for each factor. Given all the tokens, the two are independent."""
        if self.kernel.anchors.held:
            return ()

        def conditionals(state: Tallied) -> dict[str, dist.Distribution]:
            tally = state.tally.plus(state.imputed)
            return {
                "scores": self.row_prior(state.hyper).posterior(tally.rows),
                "loadings": GroupedDirichlet(
                    (tally.words + self.kernel.word_prior(state.hyper)).T, self.kernel.groups
                ),
            }

        def draw(key: PRNGKeyArray, state: Tallied) -> Sites:
            keyed = zip(jax.random.split(key), conditionals(state).items(), strict=True)
            return {name: conditional.sample(k) for k, (name, conditional) in keyed}

        def log_densities(state: Tallied, sites: Sites) -> Sites:
            return {name: c.log_prob(sites[name]) for name, c in conditionals(state).items()}

        return factor_blocks(draw, log_densities, "loadings")

    def _missing_tally(
        self,
        key: PRNGKeyArray,
        scores: Float[Array, "rows rank"],
        words: Float[Array, "columns rank"],
    ) -> Tally | None:
        kernel = self.kernel
        if kernel.missing is None:
            return None
        scores = scores * kernel.exposure
        return kernel.joined(
            draw_tally(key, kernel.backend, kernel.missing, scores, words, POISSON)
        )
