"""The conditionals given the tokens, which the direct and the collapsed sampler both draw from."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, Float, PRNGKeyArray

from nbmf_zoo.core.sites import Sites
from nbmf_zoo.distributions import GroupedDirichlet, log_gamma_ratio
from nbmf_zoo.inference.base.collapsed import factor_blocks
from nbmf_zoo.inference.base.offers import Block
from nbmf_zoo.inference.kernels.counts.allocation import POISSON, Tally, draw_tally, topped_up
from nbmf_zoo.inference.kernels.counts.components import ComponentKernel
from nbmf_zoo.inference.kernels.counts.regressions.effects import Effects
from nbmf_zoo.inference.kernels.counts.regressions.tilts import Tilts
from nbmf_zoo.inference.kernels.counts.row_priors import OF_ROWS, RowPrior
from nbmf_zoo.inference.updates.concentrations import log_hyperprior, rising_change


class Tallied(Protocol):
    """A state with the tokens of the observed cells, and those imputed for the missing ones."""

    @property
    def tally(self) -> Tally: ...
    @property
    def imputed(self) -> Tally | None: ...
    @property
    def hyper(self) -> Sites: ...


class Point(NamedTuple):
    """The scores, the loadings transposed, and all the other sites."""

    scores: Float[Array, "rows rank"]
    words: Float[Array, "columns rank"]
    hyper: Sites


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

    def prior(self, hyper: Sites, exposure: Float[Array, "..."] | float = 1.0) -> RowPrior:
        """Return the prior of each row's scores."""
        return self.row_prior(hyper, exposure, self.kernel.tilt(hyper))

    def draw_factors(
        self, key: PRNGKeyArray, state: Tallied
    ) -> tuple[Float[Array, "rows rank"], Float[Array, "columns rank"]]:
        """Draw the words given all tokens, then the scores given the words and the observed tokens.

        Leaving the imputed tokens out of the scores' draw lets a mostly missing row move freely.
        Table III has the scores' conditionals. Returns `(scores, words)`.
        """
        kernel = self.kernel
        key, spike_key = jax.random.split(key)
        shapes = state.tally.rows + self.prior(state.hyper).shapes
        if "loadings" in kernel.known:
            (logs,), words = kernel.rows.log_gammas(key, [shapes], []), kernel.known["loadings"].T
        else:
            of_words = state.tally.plus(state.imputed).words + kernel.word_prior(state.hyper)
            of_words = kernel._real_columns.only(of_words, 1)
            logs, word_logs = kernel.rows.log_gammas(key, [shapes], [of_words])
            words = self.words_from(word_logs)
        prior = self.prior(state.hyper, kernel.row_exposure(words, state.hyper))
        return prior.scores(kernel.rows.key(spike_key), logs, state.tally.rows), words

    def words_given_scores(
        self, key: PRNGKeyArray, point: Point, tokens: Array, exposure: Callable[[], Array]
    ) -> Point:
        """Draw gamma and the loadings, where the columns differ in their `exposure`."""
        kernel, keys, hyper = self.kernel, jax.random.split(key, 3), dict(point.hyper)
        if "loadings" in kernel.known:
            if "gamma" in kernel.learned:
                hyper["gamma"] = self.gamma_given_loadings(key, hyper["gamma"])
            return point._replace(hyper=hyper)
        only = kernel._real_columns.only
        tokens += only(topped_up(keys[0], point.words, only(exposure())))
        if "gamma" in kernel.learned:
            hyper["gamma"] = self.gamma_given_tokens(keys[1], hyper["gamma"], tokens)
        (logs,) = kernel.rows.log_gammas(keys[2], [], [only(tokens + kernel.word_prior(hyper), 1)])
        return Point(point.scores, self.words_from(logs), hyper)

    def scores_given_words(
        self, key: PRNGKeyArray, point: Point, tokens: Array, exposure: Array
    ) -> Point:
        """Move the scores' prior with them integrated out, and draw them and then any effects."""
        kernel, keys = self.kernel, jax.random.split(key, 5)
        hyper = self._of_rows(keys[0], point.hyper, tokens, exposure)
        if "effects" in kernel.regressions:
            level = (effects := Effects(kernel, hyper)).level
            step = level.draw(keys[1], self.prior(hyper, exposure), tokens)
            hyper, exposure = effects.plus(step), exposure * jnp.exp(level.change(step))
        prior = self.prior(hyper, exposure)
        (logs,) = kernel.rows.log_gammas(keys[2], [tokens + prior.shapes], [])
        scores = prior.scores(kernel.rows.key(keys[3]), logs, tokens)
        if {"effects", "effect_precision"} & {*kernel.regressions}:
            hyper = Effects(kernel, hyper).draw(keys[4], (scores, point.words))
        return Point(scores, point.words, hyper)

    def words_from(self, logs: Float[Array, "columns rank"]) -> Float[Array, "columns rank"]:
        """Return the Dirichlet draws that the logs of Gamma draws give, and the known words."""
        logs = self.kernel._real_columns.only(logs, -jnp.inf)
        return self.kernel.anchors.hold(self.kernel.groups.softmax(logs.T).T)

    def mean_scores(self, state: Tallied) -> Sites:
        """Return the scores' conditional mean, given the tokens and the held loadings.

        `Fit.transform` wants only the average over draws, which this gives with less noise.
        """
        exposure = self.kernel.row_exposure(self.kernel.known["loadings"].T, state.hyper)
        mean = self.prior(state.hyper, exposure).mean(state.tally.rows)
        return {"scores": mean / self.kernel.data.effort}

    def impute(
        self,
        key: PRNGKeyArray,
        scores: Float[Array, "rows rank"],
        words: Float[Array, "columns rank"],
    ) -> Tally | None:
        """Draw tokens for the missing cells, without which the loadings would not be Dirichlet.

        Returns `None` if no cell is missing, if the loadings are held, or if the cells are uneven.
        """
        needless = "loadings" in self.kernel.known or self.kernel.is_uneven
        return None if needless else self._missing_tally(key, scores, words)

    def resample_hyper(self, key: PRNGKeyArray, state: Tallied) -> Sites:
        """Return all the hyperparameters, after Metropolis steps on those that are learned.

        The free factors are integrated out, so they must be drawn again before they are used.
        """
        kernel, held = self.kernel, "loadings" in self.kernel.known
        row_key, word_key = jax.random.split(key)
        hyper, tally = dict(state.hyper), state.tally.plus(state.imputed)
        if "gamma" in kernel.learned and held:
            hyper["gamma"] = self.gamma_given_loadings(word_key, hyper["gamma"])
        elif "gamma" in kernel.learned:
            hyper["gamma"] = self.gamma_given_tokens(word_key, hyper["gamma"], tally.words)
        if {*kernel.learned, *kernel.regressions} - {"gamma"}:
            if held and kernel.missing is not None:
                # The move needs whole rows, and a state with held loadings has no imputed tokens.
                row_key, factor_key, missing_key = jax.random.split(row_key, 3)
                factors = self.draw_factors(factor_key, state)
                tally = tally.plus(self._missing_tally(kernel.rows.key(missing_key), *factors))
            hyper = self._of_rows(row_key, hyper, tally.rows, kernel.exposure)
        return hyper

    def _of_rows(
        self, key: PRNGKeyArray, hyper: Sites, tokens: Array, exposure: Array | float
    ) -> Sites:
        """Move the hyperparameters of the scores' prior and any prevalence, given the tokens."""
        kernel, priors = self.kernel, self.kernel.model.hyperpriors()
        if learned := {name: priors[name] for name in kernel.learned if name in OF_ROWS}:
            moved = self.prior(hyper, exposure).resample(key, tokens, learned, kernel.rows)
            hyper = kernel.without_spares(hyper | moved)
        if "prevalence" not in kernel.regressions:
            return hyper
        key, prior = jax.random.fold_in(key, 2**20), self.prior(hyper, exposure)
        step = Tilts.of_prevalence(kernel, hyper).draw(key, prior, tokens)
        return hyper | {"prevalence": hyper["prevalence"] + step.T}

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
        if self.kernel.anchors.held or self.kernel.data.design or self.kernel.model._regressions:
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
