"""The three priors of a row's scores, as the samplers need them (Tables III and IV)."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from nbmf_zoo.core.sites import Sites
from nbmf_zoo.distributions import SpikeGamma, normalised, positive_exp
from nbmf_zoo.encoded.rows import Rows
from nbmf_zoo.inference.updates.concentrations import (
    log_hyperprior,
    rising_change,
    sample_concentration,
)

Counts = Float[Array, "rows rank"]


@dataclass(frozen=True)
class RowPrior(ABC):
    """`exposure` is the share of each component's loadings that a row's counts have seen."""

    hyper: Sites
    exposure: Any = 1.0

    @abstractmethod
    def token_weights(self) -> tuple[Array, Array]:
        """A component's weight is `(count + alpha) * scale`, or `first` at no count: these two."""

    @abstractmethod
    def posterior(self, counts: Counts) -> dist.Distribution:
        """The conditional of the scores."""

    @abstractmethod
    def scores(self, key: PRNGKeyArray, log_gammas: Counts, counts: Counts) -> Counts:
        """A draw from `posterior`, made from log Gamma(count + alpha) draws."""

    @abstractmethod
    def mean(self, counts: Counts) -> Counts:
        """The mean of `posterior`."""

    @abstractmethod
    def resample(
        self, key: PRNGKeyArray, counts: Counts, hyperpriors: dict[str, Any], rows: Rows
    ) -> Sites:
        """Update the hyperparameters named in `hyperpriors`, with the scores integrated out."""


class DirichletRows(RowPrior):
    def token_weights(self) -> tuple[Array, Array]:
        return jnp.ones_like(self.hyper["alpha"]), self.hyper["alpha"]

    def posterior(self, counts: Counts) -> dist.Distribution:
        return dist.Dirichlet(counts + self.hyper["alpha"])

    def scores(self, key: PRNGKeyArray, log_gammas: Counts, counts: Counts) -> Counts:
        return normalised(log_gammas)

    def mean(self, counts: Counts) -> Counts:
        return self.posterior(counts).mean

    def resample(
        self, key: PRNGKeyArray, counts: Counts, hyperpriors: dict[str, Any], rows: Rows
    ) -> Sites:
        alpha, prior = self.hyper["alpha"], hyperpriors["alpha"]
        return {"alpha": sample_concentration(key, alpha, counts, prior, total=rows.total)}


class GammaRows(RowPrior):
    @property
    def rate(self) -> Array:
        return self.hyper["beta"] + self.exposure

    def token_weights(self) -> tuple[Array, Array]:
        return 1 / self.rate, self.mean(jnp.zeros_like(self.rate))

    def posterior(self, counts: Counts) -> dist.Distribution:
        return dist.Gamma(counts + self.hyper["alpha"], self.rate)

    def scores(self, key: PRNGKeyArray, log_gammas: Counts, counts: Counts) -> Counts:
        return positive_exp(log_gammas - jnp.log(self.rate))

    def mean(self, counts: Counts) -> Counts:
        return (counts + self.hyper["alpha"]) / self.rate

    def log_chance_of_none(self) -> Array:
        """The log probability that a Gamma score gives no token."""
        return -self.hyper["alpha"] * jnp.log1p(self.exposure / self.hyper["beta"])

    def of_presence(self, empty: Array, occupied: Array) -> Array:
        """The terms of Eq 7 that depend only on how many rows have no token of a component."""
        return (empty + occupied) * self.log_chance_of_none()

    def resample(
        self, key: PRNGKeyArray, counts: Counts, hyperpriors: dict[str, Any], rows: Rows
    ) -> Sites:
        """Metropolis moves for all components at once, as they are independent given the counts.

        Each hyperparameter moves alone, and alpha also with beta, since their ratio is the mean.
        """
        moves = [[name] for name in hyperpriors]
        if {"alpha", "beta"} <= hyperpriors.keys():
            moves.append(["alpha", "beta"])
        occupied, tokens = rows.sum(counts > 0), rows.sum(counts)
        empty = rows.count - occupied

        def move(hyper: Sites, drawn: tuple[Sites, Array, Array]) -> tuple[Sites, None]:
            steps, noise, hurdle = drawn
            new, gain = dict(hyper), jnp.zeros(())
            for name, hyperprior in hyperpriors.items():
                step = steps[name] * noise * 2 * lax.rsqrt(1.0 + occupied)
                new[name], change = _walk(name, hyper[name], step, hyperprior)
                gain += change
            gain += rows.total(rising_change(counts, hyper["alpha"], new["alpha"]))
            gain -= tokens * jnp.log1p(
                (new["beta"] - hyper["beta"]) / (self.exposure + hyper["beta"])
            )
            before, after = (
                type(self)(h, self.exposure).of_presence(empty, occupied) for h in (hyper, new)
            )
            taken = gain + (after - before) > hurdle
            return {name: jnp.where(taken, new[name], hyper[name]) for name in hyper}, None

        noise_key, hurdle_key = jax.random.split(key)
        shape = len(moves), counts.shape[1]
        drawn = (
            {name: jnp.array([name in names for names in moves]) for name in hyperpriors},
            jax.random.normal(noise_key, shape),
            -jax.random.exponential(hurdle_key, shape),
        )
        own = {name: value for name, value in self.hyper.items() if name != "gamma"}
        return lax.scan(move, own, drawn)[0]


class SpikeGammaRows(GammaRows):
    def spike(self, counts: Counts) -> Counts:
        """The probability that a score is zero."""
        rho = self.hyper["rho"]
        log_odds = jnp.log(rho) - jnp.log1p(-rho) - self.log_chance_of_none()
        return jnp.where(counts > 0, 0, jax.nn.sigmoid(log_odds))

    def posterior(self, counts: Counts) -> dist.Distribution:
        return SpikeGamma(self.spike(counts), counts + self.hyper["alpha"], self.rate)

    def scores(self, key: PRNGKeyArray, log_gammas: Counts, counts: Counts) -> Counts:
        zero = jax.random.uniform(key, counts.shape) < self.spike(counts)
        return jnp.where(zero, 0, super().scores(key, log_gammas, counts))

    def mean(self, counts: Counts) -> Counts:
        # The slab's own probability: 1 - spike would round to zero when the spike is all but sure.
        rho = self.hyper["rho"]
        slab = jax.nn.sigmoid(jnp.log1p(-rho) - jnp.log(rho) + self.log_chance_of_none())
        return jnp.where(counts > 0, 1, slab) * super().mean(counts)

    def of_presence(self, empty: Array, occupied: Array) -> Array:
        """Eq 8."""
        slab = jnp.log1p(-self.hyper["rho"]) + self.log_chance_of_none()
        return empty * jnp.logaddexp(jnp.log(self.hyper["rho"]), slab) + occupied * slab


def _walk(name: str, value: Array, step: Array, hyperprior: Any) -> tuple[Array, Array]:
    """A value moved on its log or log-odds scale, and the change in its log prior on that scale."""
    if name == "rho":
        new = jnp.where(step == 0, value, jax.nn.sigmoid(jax.scipy.special.logit(value) + step))
        return new, jnp.log(new * (1 - new)) - jnp.log(value * (1 - value))
    new = value * jnp.exp(step)
    return new, log_hyperprior(hyperprior, new) - log_hyperprior(hyperprior, value)
