"""Moving the coefficients of the season and the trend, for the mode and for the sampler.

A score is its chain's level times the exponential of an offset, which is linear in the
coefficients. They move in two ways. With the levels held the data judges them, which suits few
counts. With the scores held the chain judges them, which suits many.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from nbmf_zoo.distributions.chains.base import Chain

ByStep = Float[Array, "rows rank"]
Coefficients = Float[Array, "terms rank"]

_STEP_SIZES = 0.0, 1.0, 0.3, 0.05


class Judge(NamedTuple):
    """What judges a change in the offsets, apart from the coefficients' prior.

    Attributes:
        density: The log density of each component after a change, less a constant.
        slopes: Its gradient, which may be rough.
        weights: About the precision of each step's change, less `carry` times that of the step
            before. For the sampler, neither may depend on the coefficients.
        carry: See `weights`.
    """

    density: Callable[[ByStep], Float[Array, " rank"]]
    slopes: Callable[[ByStep], ByStep]
    weights: ByStep
    carry: Float[Array, " rank"] | float = 0.0


def by_data(gain: ByStep, cost: ByStep, barrier: ByStep, weights: ByStep) -> Judge:
    """Return the judge for held levels. A factor x has `gain log(x) − cost x − barrier / x`."""
    return Judge(
        lambda d: (gain * d - cost * jnp.expm1(d) - barrier * jnp.expm1(-d)).sum(axis=0),
        lambda d: gain - cost * jnp.exp(d) + barrier * jnp.exp(-d),
        weights,
    )


def stiffness(
    chain: Chain, scores: ByStep, live: Bool[Array, "rows 1"]
) -> tuple[ByStep, Float[Array, " rank"]]:
    """Return the `weights` and the `carry` of the judge for held scores."""
    usual = jnp.where(live, scores, 0).sum(axis=0) / live.sum()
    (mean, variance), (slope, _) = jax.jvp(chain._moments, (usual,), (usual,))
    precision = jnp.nan_to_num(1 / jnp.log1p(variance / mean**2)).clip(0.3, 1e12)
    linked = live & (jnp.arange(len(live)) > 0)[:, None]
    return jnp.where(linked, precision, 1.0 * live), jnp.nan_to_num(slope / mean, nan=1).clip(0, 1)


class Seasons(NamedTuple):
    """The terms at every step, and the deviation of each one's prior."""

    basis: Float[Array, "rows terms"]
    deviations: Float[Array, " terms"]

    def log_prior(self, coefficients: Coefficients) -> Float[Array, " rank"]:
        """Return each component's log prior, less a constant."""
        return -((coefficients / self.deviations[:, None]) ** 2).sum(axis=0) / 2

    def guessed(self, scores: ByStep, seen: Bool[Array, " rows"]) -> Coefficients:
        """Return coefficients to start from, by a regression of the changes in the log scores."""
        logs = jnp.log(scores + 0.1 * (seen[:, None] * scores).sum(axis=0) / seen.sum())
        both = (seen & jnp.roll(seen, 1)).at[0].set(False)[:, None]
        terms, changes = (both * (x - jnp.roll(x, 1, axis=0)) for x in (self.basis, logs))
        ridge = jnp.diag(0.05 / self.deviations**2)
        return jnp.linalg.solve(terms.T @ terms + ridge, terms.T @ changes)

    def raised(self, now: Coefficients, judge: Judge) -> Coefficients:
        """Return the best of a few steps in Newton's direction, of which one has no length."""
        direction = self._direction(now, 0 * now, judge, self._roots(judge))
        steps = jnp.array(_STEP_SIZES)[:, None, None] * jnp.nan_to_num(direction)
        found = jax.vmap(lambda step: self._density(now, step, judge))(steps)
        best = jnp.where(jnp.isfinite(found), found, -jnp.inf).argmax(axis=0)
        return now + jnp.take_along_axis(steps, best[None, None], axis=0)[0]

    def drawn(self, key: PRNGKeyArray, now: Coefficients, judge: Judge) -> Coefficients:
        """Return the coefficients after a Metropolis step that is exact for a normal density."""
        keys, roots = jax.random.split(key), self._roots(judge)
        size, hurdle = jax.random.uniform(keys[0], (2, now.shape[1]))
        size = jnp.minimum(10 ** (0.4 - 1.6 * size), 1)
        pull, normals = 1 - jnp.sqrt(1 - size**2), jax.random.normal(keys[1], now.shape)
        noise = solve_triangular(roots, normals.T[..., None], trans=1, lower=True)[..., 0].T
        step = pull * self._direction(now, 0 * now, judge, roots) + size * noise
        back = (step + pull * self._direction(now, step, judge, roots)) / size
        asymmetry = (normals**2 - jnp.einsum("kab,ak->bk", roots, back) ** 2).sum(axis=0) / 2
        after, before = jax.vmap(lambda s: self._density(now, s, judge))(jnp.stack([step, 0 * now]))
        return jnp.where(after - before + asymmetry > jnp.log1p(-hurdle), now + step, now)

    def _density(self, now: Coefficients, step: Coefficients, judge: Judge) -> Array:
        return judge.density(self.basis @ step) + self.log_prior(now + step)

    def _roots(self, judge: Judge) -> Float[Array, "rank terms terms"]:
        """Return the Cholesky factor of about each component's precision."""
        before = jnp.roll(self.basis, 1, axis=0).at[0].set(0)
        terms = self.basis - jnp.reshape(judge.carry, (-1, 1, 1)) * before
        precision = (judge.weights.T[..., None] * terms).mT @ terms
        return jnp.linalg.cholesky(precision + jnp.diag(self.deviations**-2))

    def _direction(
        self, now: Coefficients, step: Coefficients, judge: Judge, roots: Array
    ) -> Coefficients:
        """Return Newton's step from `now + step`."""
        of_prior = (now + step) / self.deviations[:, None] ** 2
        gradient = self.basis.T @ judge.slopes(self.basis @ step) - of_prior
        return cho_solve((roots, True), gradient.T[..., None])[..., 0].T
