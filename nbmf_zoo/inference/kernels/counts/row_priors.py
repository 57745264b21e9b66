"""The three priors of a row's scores, as the samplers need them (Tables III and IV)."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, Real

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
    """The prior of a row's scores, and what follows from it given the row's tokens.

    Attributes:
        hyper: The hyperparameters.
        exposure: How much of each component's loadings lies in a row's observed cells: a number for
            all, or an array of rows × rank, which may have a single row.
    """

    hyper: Sites
    exposure: Float[Array, "..."] | float = 1.0

    @abstractmethod
    def token_weights(self) -> tuple[Float[Array, "... rank"], Float[Array, "... rank"]]:
        """Return `(scale, first)`, which give the row's part of a token's weight in Table IV.

        A component of which the row has `count` other tokens weighs `(count + alpha) * scale`, or
        `first` if that count is zero.
        """

    @abstractmethod
    def posterior(self, counts: Counts) -> dist.Distribution:
        """Return the conditional distribution of the scores, given the counts (Table III)."""

    @abstractmethod
    def scores(self, key: PRNGKeyArray, log_gammas: Counts, counts: Counts) -> Counts:
        """Return a draw from `posterior`, made from the logs of Gamma(count + alpha, 1) draws."""

    @abstractmethod
    def mean(self, counts: Counts) -> Counts:
        """Return the mean of `posterior`."""

    @abstractmethod
    def resample(
        self,
        key: PRNGKeyArray,
        counts: Counts,
        hyperpriors: dict[str, dist.Distribution],
        rows: Rows,
    ) -> Sites:
        """Update the hyperparameters named in `hyperpriors`, with the scores integrated out."""


class DirichletRows(RowPrior):
    """Each row's scores are Dirichlet(alpha), as in the multinomial model."""

    def token_weights(self) -> tuple[Float[Array, " rank"], Float[Array, " rank"]]:
        return jnp.ones_like(self.hyper["alpha"]), self.hyper["alpha"]

    def posterior(self, counts: Counts) -> dist.Distribution:
        return dist.Dirichlet(counts + self.hyper["alpha"])

    def scores(self, key: PRNGKeyArray, log_gammas: Counts, counts: Counts) -> Counts:
        return normalised(log_gammas)

    def mean(self, counts: Counts) -> Counts:
        return self.posterior(counts).mean

    def resample(
        self,
        key: PRNGKeyArray,
        counts: Counts,
        hyperpriors: dict[str, dist.Distribution],
        rows: Rows,
    ) -> Sites:
        alpha, prior = self.hyper["alpha"], hyperpriors["alpha"]
        return {"alpha": sample_concentration(key, alpha, counts, prior, total=rows.total)}


class GammaRows(RowPrior):
    """Each score is Gamma(alpha, beta), as in the Gamma-Poisson model."""

    @property
    def rate(self) -> Float[Array, "... rank"]:
        """The rate of the scores' conditional: the paper's 1 + beta, if no cell is missing."""
        return self.hyper["beta"] + self.exposure

    def token_weights(self) -> tuple[Float[Array, "... rank"], Float[Array, "... rank"]]:
        return 1 / self.rate, self.mean(jnp.zeros_like(self.rate))

    def posterior(self, counts: Counts) -> dist.Distribution:
        return dist.Gamma(counts + self.hyper["alpha"], self.rate)

    def scores(self, key: PRNGKeyArray, log_gammas: Counts, counts: Counts) -> Counts:
        return positive_exp(log_gammas - jnp.log(self.rate))

    def mean(self, counts: Float[Array, "*rows rank"]) -> Float[Array, "*rows rank"]:
        return (counts + self.hyper["alpha"]) / self.rate

    def log_chance_of_none(self) -> Float[Array, "... rank"]:
        """Return the log probability that a Gamma score gives its row no token."""
        return -self.hyper["alpha"] * jnp.log1p(self.exposure / self.hyper["beta"])

    def of_presence(
        self, empty: Real[Array, "*rows rank"], occupied: Real[Array, "*rows rank"]
    ) -> Float[Array, "*rows rank"]:
        """Return the terms of Eq 7 that depend only on how many rows have a component's tokens.

        `occupied` counts the rows that have some, and `empty` those that have none.
        """
        return (empty + occupied) * self.log_chance_of_none()

    def resample(
        self,
        key: PRNGKeyArray,
        counts: Counts,
        hyperpriors: dict[str, dist.Distribution],
        rows: Rows,
    ) -> Sites:
        """Make Metropolis moves for all components at once, as they are independent given counts.

        Each hyperparameter moves alone, and alpha also together with beta, since their ratio is the
        scores' mean.
        """
        moves = [[name] for name in hyperpriors]
        if {"alpha", "beta"} <= hyperpriors.keys():
            moves.append(["alpha", "beta"])
        occupied, tokens = rows.sum(counts > 0), rows.sum(counts)
        empty, total = rows.count - occupied, lambda sums: sums
        lines = empty, occupied
        if jnp.ndim(self.exposure) == 2:
            # Rows whose exposures differ each have terms of their own.
            lines, tokens, total = (1 * (counts == 0), 1 * (counts > 0)), counts, rows.sum

        def move(
            hyper: Sites, drawn: tuple[Sites, Float[Array, " rank"], Float[Array, " rank"]]
        ) -> tuple[Sites, None]:
            steps, noise, hurdle = drawn
            new, gain = dict(hyper), jnp.zeros(())
            for name, hyperprior in hyperpriors.items():
                step = steps[name] * noise * 2 * lax.rsqrt(1.0 + occupied)
                new[name], change = _walk(name, hyper[name], step, hyperprior)
                gain += change
            gain += rows.total(rising_change(counts, hyper["alpha"], new["alpha"]))
            rate = jnp.log1p((new["beta"] - hyper["beta"]) / (self.exposure + hyper["beta"]))
            before, after = (type(self)(h, self.exposure).of_presence(*lines) for h in (hyper, new))
            taken = gain + total(after - before - tokens * rate) > hurdle
            return {name: jnp.where(taken, new[name], hyper[name]) for name in hyper}, None

        noise_key, hurdle_key = jax.random.split(key)
        shape = len(moves), counts.shape[1]
        drawn = (
            {name: jnp.array([name in names for names in moves]) for name in hyperpriors},
            jax.random.normal(noise_key, shape),
            -jax.random.exponential(hurdle_key, shape),
        )
        own = {
            name: value for name, value in self.hyper.items() if name in ("alpha", "beta", "rho")
        }
        return lax.scan(move, own, drawn)[0]


class SpikeGammaRows(GammaRows):
    """Each score is zero with probability rho, and otherwise Gamma(alpha, beta)."""

    def spike(self, counts: Counts) -> Counts:
        """Return the probability that a score is zero, given its count."""
        rho = self.hyper["rho"]
        log_odds = jnp.log(rho) - jnp.log1p(-rho) - self.log_chance_of_none()
        return jnp.where(counts > 0, 0, jax.nn.sigmoid(log_odds))

    def posterior(self, counts: Counts) -> dist.Distribution:
        return SpikeGamma(self.spike(counts), counts + self.hyper["alpha"], self.rate)

    def scores(self, key: PRNGKeyArray, log_gammas: Counts, counts: Counts) -> Counts:
        zero = jax.random.uniform(key, counts.shape) < self.spike(counts)
        return jnp.where(zero, 0, super().scores(key, log_gammas, counts))

    def mean(self, counts: Float[Array, "*rows rank"]) -> Float[Array, "*rows rank"]:
        # The slab's probability is computed directly, since 1 - spike could round to zero.
        rho = self.hyper["rho"]
        slab = jax.nn.sigmoid(jnp.log1p(-rho) - jnp.log(rho) + self.log_chance_of_none())
        return jnp.where(counts > 0, 1, slab) * super().mean(counts)

    def of_presence(
        self, empty: Real[Array, " rank"], occupied: Real[Array, " rank"]
    ) -> Float[Array, " rank"]:
        """Return the like terms of Eq 8, in which an empty row may also have a score of zero."""
        slab = jnp.log1p(-self.hyper["rho"]) + self.log_chance_of_none()
        return empty * jnp.logaddexp(jnp.log(self.hyper["rho"]), slab) + occupied * slab


def _walk(
    name: str,
    value: Float[Array, " rank"],
    step: Float[Array, " rank"],
    hyperprior: dist.Distribution,
) -> tuple[Float[Array, " rank"], Float[Array, " rank"]]:
    """Return `value` moved by `step`, and the change in its log prior on the scale of the step.

    That scale is the log odds for rho, whose prior is uniform, and the logarithm for the others.
    """
    if name == "rho":
        new = jnp.where(step == 0, value, jax.nn.sigmoid(jax.scipy.special.logit(value) + step))
        return new, jnp.log(new * (1 - new)) - jnp.log(value * (1 - value))
    new = value * jnp.exp(step)
    return new, log_hyperprior(hyperprior, new) - log_hyperprior(hyperprior, value)
