"""A Hamiltonian move on the paths and the loadings together, with the tokens integrated out.

It is the move of `counts.hamiltonian` under a Markov chain, and like that one it works on amounts
whose positions have a spread of about 1. Paths can collapse towards zero, so everything is computed
from logarithms. The forces are in the data's precision, and the acceptance is in float64.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.nn import log_sigmoid, softplus
from jaxtyping import Array, Float, PRNGKeyArray

from nbmf_zoo.inference.kernels.counts.hamiltonian import LARGEST_STEP, LEAST_MASS, MASS_SPREAD
from nbmf_zoo.inference.kernels.temporal.passes import ByStep, TemporalKernel
from nbmf_zoo.inference.kernels.temporal.paths import Path, PathSampler
from nbmf_zoo.inference.updates.leapfrog import leapfrog

# A short trajectory renews what the data determines. The rare long one travels along the ridges on
# which components trade with each other, and covers more ground than many short ones.
_SHORT, _LONG, _LONG_SHARE = 10, 96, 1 / 16
# Below this, the logarithm of softplus(x) is x to within rounding.
_FAR_LEFT = -36.0
# With this exposure, a hidden step's position is a multiple of its logarithm.
_HIDDEN_EXPOSURE = 1e-6


class Pair(NamedTuple):
    """A quantity for each score and for each loading, such as a position or a force."""

    of_scores: Float[Array, "rows rank"]
    of_loadings: Float[Array, "rank columns"]


class Hamiltonian:
    """The move from a given path and given loadings.

    A loading's amount is `softplus(position / 2)²`. A score is `stiffness / exposure` times
    `softplus(position / (2 √stiffness))²`, which allows for the chain where the counts are small.

    Attributes:
        kernel: The sampler, which supplies the data.
        paths: The chain at its present hyperparameters.
        path: The levels from which the move sets out. BGAR's overlap stays as it is.
        offsets: The logarithm of each score over its level.
        loadings: The loadings from which the move sets out.
        stiffness: About the precision that the chain gives the logarithm of a typical score.
        strides: A factor on each position's step, which is small where an overlap ties it.
        moving: Which scores and loadings move. Those of padding, and of last steps that are hidden,
            do not.
    """

    def __init__(
        self,
        kernel: TemporalKernel,
        paths: PathSampler,
        path: Path,
        loadings: Float[Array, "rank columns"],
        offsets: ByStep,
    ) -> None:
        self.offsets = offsets
        self.kernel, self.paths, self.path, self.loadings = kernel, paths, path, loadings
        rank, columns = loadings.shape
        mean, variance = paths.chain._moments(jnp.full(rank, kernel.model._scale, float))
        self.stiffness = 1 + 2 * jnp.nan_to_num(mean**2 / variance)
        self.moving = paths.live, kernel._real_columns.only(jnp.ones(columns, bool), False)
        exposure = (kernel.seen[:, None] + _HIDDEN_EXPOSURE) * kernel.data.effort
        usual = self.stiffness + exposure * kernel.model._scale
        self.strides = Pair(jax.lax.rsqrt(1 + paths.tightness(path) / usual), jnp.ones(()))
        self._log_unit = jnp.log(self.stiffness / exposure) - offsets

    def move(
        self, key: PRNGKeyArray, boldness: Float[Array, ""]
    ) -> tuple[Path, Float[Array, "rank columns"], Float[Array, ""]]:
        """Return the path and the loadings after the move, and the chance that it had.

        `boldness` is a factor on the usual size of a step.
        """
        (rows, rank), columns = self.path.logs.shape, self.loadings.shape[1]
        key, chance_key = jax.random.split(key)
        normals = jax.random.normal(key, (1 + rows + columns, rank))
        momenta = self._only(Pair(normals[1 : 1 + rows], normals[1 + rows :].T))
        mass = self._usual_mass(jnp.exp(self.path.logs + self.offsets)) * jnp.exp(
            MASS_SPREAD * normals[0]
        )
        of_scores = jnp.sqrt(self.stiffness) * _position(self.path.logs - self._log_unit)
        positions = self._only(Pair(of_scores, _position(jnp.log(self.loadings * mass[:, None]))))
        length, turn, hurdle = jax.random.uniform(chance_key, (3,))
        size = rank * sum(moving.sum() for moving in self.moving)
        step = boldness * (0.5 + 0.5 * length) * jnp.minimum(LARGEST_STEP * size**-0.25, 1.0)
        leaps = jnp.where(turn < _LONG_SHARE, _LONG, _SHORT)
        steps = Pair._make(step * stride for stride in self.strides)
        ends, last = leapfrog(self.forces, positions, momenta, steps, leaps)
        slowing = sum((a**2 - b**2).sum() for a, b in zip(momenta, last, strict=True)) / 2
        # A trajectory that has diverged gives NaN, and is refused.
        chance = jnp.nan_to_num(jnp.exp(jnp.minimum(self.gain(positions, ends) + slowing, 0)))
        logs, loadings, _ = self._at(ends)
        path = self.path._replace(logs=logs).where(self.moving[0] & (hurdle < chance), self.path)
        loadings = jnp.maximum(loadings, jnp.finfo(loadings.dtype).tiny)
        return path, jnp.where(hurdle < chance, loadings, self.loadings), chance

    def forces(self, positions: Pair) -> Pair:
        """Return the gradient of the positions' log density, in the data's precision."""
        kernel, dtype = self.kernel, self.kernel.data.counts.values.dtype
        halves = Pair._make(half.astype(dtype) for half in self._halves(positions))
        roots = Pair._make(softplus(half) for half in halves)
        logs = self._log_unit.astype(dtype) + 2 * _log_softplus(halves.of_scores)
        scores = self.moving[0] * jnp.exp(logs + self.offsets.astype(dtype))
        amounts = self.moving[1] * roots.of_loadings**2
        mass = amounts.sum(axis=1, keepdims=True)
        loadings, usual = amounts / mass, self._usual_mass(scores).astype(dtype)
        pull = jnp.log(mass[:, 0] / usual) / MASS_SPREAD**2
        tally = kernel.expected_tokens(scores, loadings)
        rates = kernel.exposure(loadings) - kernel.effort * pull / usual
        of_scores = tally.rows - scores * rates + self.paths.slopes(self.path._replace(logs=logs))
        of_loadings = tally.words.T + self.moving[1] * kernel.gamma.astype(dtype)
        if not kernel.is_even:
            of_loadings -= loadings * kernel.column_exposure(scores).T
        of_loadings -= loadings * (of_loadings.sum(axis=1) + pull)[:, None]
        on_scores = _force(halves.of_scores, of_scores.astype(dtype)) / jnp.sqrt(self.stiffness)
        found = Pair(on_scores, _force(halves.of_loadings, of_loadings).astype(float))
        return self._only(jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 0), found))

    def gain(self, before: Pair, after: Pair) -> Float[Array, ""]:
        """Return the change in the positions' log density, taken term by term."""
        # The two ends are a batch, so that the density is compiled once.
        both = jax.tree.map(lambda *ends: jnp.stack(ends), before, after)
        return jnp.asarray(sum((new - old).sum() for old, new in jax.lax.map(self.terms, both)))

    def terms(self, positions: Pair) -> tuple[Array, ...]:
        """Return arrays whose entries add up to the positions' log density, less a constant."""
        kernel, (logs, loadings, log_amounts) = self.kernel, self._at(positions)
        scores = self.moving[0] * jnp.exp(logs + self.offsets)
        log_mass = jax.nn.logsumexp(log_amounts, axis=1)
        of_chain = self.paths.log_terms(self.path._replace(logs=logs))
        of_priors = Pair(
            of_chain - scores * kernel.exposure(loadings),
            kernel.gamma * (log_amounts - log_mass[:, None]),
        )
        jacobians = Pair._make(log_sigmoid(x) - _log_softplus(x) for x in self._halves(positions))
        excess = (log_mass - jnp.log(self._usual_mass(scores))) / MASS_SPREAD
        of_counts = kernel.log_rates(scores, loadings)
        return of_counts, *self._only(of_priors), *self._only(jacobians), -(excess**2) / 2

    def _at(
        self, positions: Pair
    ) -> tuple[ByStep, Float[Array, "rank columns"], Float[Array, "rank columns"]]:
        """Return the levels' logarithms, the loadings, and the logarithms of their amounts."""
        of_scores, of_loadings = (2 * _log_softplus(half) for half in self._halves(positions))
        log_amounts = jnp.where(self.moving[1], of_loadings, -jnp.inf)
        return self._log_unit + of_scores, jax.nn.softmax(log_amounts), log_amounts

    def _halves(self, positions: Pair) -> Pair:
        """Return the arguments of softplus."""
        return Pair(positions.of_scores / (2 * jnp.sqrt(self.stiffness)), positions.of_loadings / 2)

    def _usual_mass(self, scores: ByStep) -> Float[Array, " rank"]:
        """Return each component's expected tokens and pseudo-counts, plus the least mass."""
        tokens = jnp.where(self.kernel.seen[:, None], self.kernel.effort * scores, 0).sum(axis=0)
        return tokens + (self.moving[1] * self.kernel.gamma).sum() + LEAST_MASS

    def _only(self, values: Pair) -> Pair:
        return Pair._make(jnp.where(*two, 0) for two in zip(self.moving, values, strict=True))


def _log_softplus(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return jnp.where(x < _FAR_LEFT, x, jnp.log(softplus(x)))


def _position(log_amount: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Return the position at which `softplus(position / 2)²` is this amount."""
    root = jnp.exp(log_amount / 2)
    position = 2 * (root + jnp.log(-jnp.expm1(-root)))
    return jnp.where(log_amount < 2 * _FAR_LEFT, log_amount, position)


def _force(half: Float[Array, "*shape"], by_log: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Turn the gradient of the log amounts' log density into that of the positions'."""
    rising = jax.nn.sigmoid(half)
    slope = jnp.where(half < _FAR_LEFT, 1, rising / softplus(half))
    return (by_log - 0.5) * slope + (1 - rising) / 2
