"""The three priors of a row's scores, as the samplers need them (Tables III and IV)."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, Real

from nbmf_zoo.core.sites import Sites
from nbmf_zoo.distributions import (
    SpikeGamma,
    digamma_difference,
    normalised,
    positive_exp,
    sample_log_beta,
)
from nbmf_zoo.encoded.rows import Rows
from nbmf_zoo.inference.updates.concentrations import (
    log_hyperprior,
    rising_change,
    sample_concentration,
)

Counts = Float[Array, "rows rank"]
# The hyperparameters that a row's prior may have.
OF_ROWS = "alpha", "beta", "rho"


@dataclass(frozen=True)
class RowPrior(ABC):
    """The prior of a row's scores, and what follows from it given the row's tokens.

    Attributes:
        hyper: The hyperparameters.
        exposure: How much of each component's loadings lies in a row's observed cells: a number for
            all, or an array of rows × rank, which may have a single row.
        tilt: The factor on the prior mean of each row's scores, from its effort and the prevalence.
    """

    hyper: Sites
    exposure: Float[Array, "..."] | float = 1.0
    tilt: Float[Array, "rows #rank"] | float = 1.0

    def tilted(self, change: Float[Array, "#rows #rank"]) -> Self:
        """Return the prior with `change` added to the logarithm of its tilt."""
        return replace(self, tilt=self.tilt * jnp.exp(change))

    def separated(self, counts: Counts, key: PRNGKeyArray | None = None) -> Self:
        """Return a prior under which the components' counts are independent, as the next need.

        It may hold an auxiliary variable for each row: a draw if there is a key, or else its mean.
        """
        return self

    @property
    def shapes(self) -> Float[Array, "*rows rank"]:
        """The prior's part of the shapes of the Gamma draws that `scores` takes."""
        return self.hyper["alpha"]

    @abstractmethod
    def tilt_gain(self, counts: Counts, change: Float[Array, "#rows #rank"]) -> Counts:
        """Return what `tilted` adds to each count's log probability, the scores integrated out."""

    @abstractmethod
    def tilt_slope(self, counts: Counts) -> Counts:
        """Return the derivative of `tilt_gain` at no change."""

    @abstractmethod
    def tilt_curvature(self, counts: Counts) -> Counts:
        """Return minus its second derivative, or a bound on that."""

    @abstractmethod
    def usual_curvature(self, counts: Counts, rows: Rows) -> Float[Array, " rank"]:
        """Return about the mean of that over the rows, without reading the tilt."""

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
    """Each row's scores are Dirichlet(alpha × tilt), as in the multinomial model.

    The components meet in the factor `Γ(A) / Γ(A + n)`, for a row of n tokens whose concentrations
    sum to A. That is proportional to the mean of `q^A` over a variable q, whose conditional is
    Beta(A, n). Once `separated`, the `exposure` is minus the logarithm of q.
    """

    @property
    def shapes(self) -> Float[Array, "*rows rank"]:
        return self.hyper["alpha"] * self.tilt

    def separated(self, counts: Counts, key: PRNGKeyArray | None = None) -> Self:
        mass, tokens = (own.sum(axis=-1, keepdims=True) for own in (self.shapes, counts))
        if key is None:
            return replace(self, exposure=digamma_difference(mass, tokens))
        logs = sample_log_beta(key, mass, jnp.maximum(tokens, 1))[0]
        return replace(self, exposure=jnp.where(tokens > 0, -logs, 0))

    def tilt_gain(self, counts: Counts, change: Float[Array, "#rows #rank"]) -> Counts:
        more = self.shapes * jnp.expm1(change)
        return rising_change(counts[None], self.shapes, self.shapes + more) - more * self.exposure

    def tilt_slope(self, counts: Counts) -> Counts:
        return self.shapes * (digamma_difference(self.shapes, counts) - self.exposure)

    def tilt_curvature(self, counts: Counts) -> Counts:
        return self.shapes * self.exposure

    def usual_curvature(self, counts: Counts, rows: Rows) -> Float[Array, " rank"]:
        alpha = self.hyper["alpha"]
        return rows.sum((counts > 0) * (1 + alpha * (counts - 1) / (alpha + counts))) / rows.count

    def token_weights(self) -> tuple[Float[Array, "... rank"], Float[Array, "... rank"]]:
        return jnp.ones_like(self.shapes), self.shapes

    def posterior(self, counts: Counts) -> dist.Distribution:
        return dist.Dirichlet(counts + self.shapes)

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
        if not jnp.ndim(self.tilt):
            return {"alpha": sample_concentration(key, alpha, counts, prior, total=rows.total)}
        keys = jax.random.split(key, 3)
        step = 2 * jax.random.normal(keys[0], alpha.shape) * lax.rsqrt(1.0 + rows.sum(counts > 0))
        new, gain = _walk("alpha", alpha, step, prior)
        gain += rows.sum(self.separated(counts, rows.key(keys[1])).tilt_gain(counts, step[None]))
        return {"alpha": jnp.where(gain > -jax.random.exponential(keys[2], gain.shape), new, alpha)}


class GammaRows(RowPrior):
    """Each score is Gamma(alpha, beta / tilt), as in the Gamma-Poisson model."""

    @property
    def prior_rate(self) -> Float[Array, "... rank"]:
        return self.hyper["beta"] / self.tilt

    @property
    def rate(self) -> Float[Array, "... rank"]:
        """The rate of the scores' conditional: the paper's 1 + beta, if no cell is missing."""
        return self.prior_rate + self.exposure

    def tilt_gain(self, counts: Counts, change: Float[Array, "#rows #rank"]) -> Counts:
        lines = 1 * (counts == 0), 1 * (counts > 0)
        of_rates = counts * jnp.log1p(self.prior_rate * jnp.expm1(-change) / self.rate)
        return self.tilted(change).of_presence(*lines) - self.of_presence(*lines) - of_rates

    def tilt_slope(self, counts: Counts) -> Counts:
        # This is the count less its expectation, in a form in which no large numbers cancel.
        alpha = self.hyper["alpha"]
        return self.mean(counts) * (self.prior_rate - self.rate * alpha / (alpha + counts))

    def tilt_curvature(self, counts: Counts) -> Counts:
        return self.mean(counts) * self.prior_rate * self.exposure / self.rate

    def usual_curvature(self, counts: Counts, rows: Rows) -> Float[Array, " rank"]:
        alpha, mean = self.hyper["alpha"], rows.sum(counts) / rows.count
        return alpha * mean / (alpha + mean)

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
        return -self.hyper["alpha"] * jnp.log1p(self.exposure / self.prior_rate)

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
        # The counts' probability depends on the tilt and the exposure only through their product.
        exposure, moves = self.exposure * self.tilt, [[name] for name in hyperpriors]
        if {"alpha", "beta"} <= hyperpriors.keys():
            moves.append(["alpha", "beta"])
        occupied, tokens = rows.sum(counts > 0), rows.sum(counts)
        empty, total = rows.count - occupied, lambda sums: sums
        lines = empty, occupied
        if jnp.ndim(exposure) == 2:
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
            rate = jnp.log1p((new["beta"] - hyper["beta"]) / (exposure + hyper["beta"]))
            before, after = (type(self)(h, exposure).of_presence(*lines) for h in (hyper, new))
            taken = gain + total(after - before - tokens * rate) > hurdle
            return {name: jnp.where(taken, new[name], hyper[name]) for name in hyper}, None

        noise_key, hurdle_key = jax.random.split(key)
        shape = len(moves), counts.shape[1]
        drawn = (
            {name: jnp.array([name in names for names in moves]) for name in hyperpriors},
            jax.random.normal(noise_key, shape),
            -jax.random.exponential(hurdle_key, shape),
        )
        own = {name: value for name, value in self.hyper.items() if name in OF_ROWS}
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
