"""Estimating the evidence by tempered sequential Monte Carlo (Del Moral, Doucet and Jasra 2006).

Particles move along a kernel's `Bridge`, from the prior at t = 0 to the posterior at t = 1. A pilot
run places knots on that path, such that the particles' weights spread about equally over each leg
from one knot to the next. Each later run crosses the same knots in more steps, and nothing in it
adapts. The runs grow until two in a row agree.

The particles live on islands that never meet, and the error comes from the spread of the islands'
estimates. The weights alone would understate it wherever the particles mix slowly.
"""

import math
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from nbmf_zoo.core.precision import in_full_precision
from nbmf_zoo.core.programs.program import Compiled
from nbmf_zoo.core.progress import Pace, progress_bar
from nbmf_zoo.core.sites import Sites
from nbmf_zoo.inference.base.offers import Bridge
from nbmf_zoo.selection._estimate import Estimate

ISLANDS = 8

_SPREAD_BETWEEN_KNOTS = 2.0
_MOST_KNOTS = 1000
_PILOT_STEPS = 4
_FEWEST_STEPS = 200
_RESAMPLE_BELOW = 0.6
# Beyond this standard deviation the islands' estimates are skewed, and the error is understated.
_WIDEST_SPREAD = 1.6
_AGREEMENT = 3.0


class Bridged(Protocol):
    """A `Sampler` that has a `bridge`."""

    def bridge(self) -> Bridge: ...

    def prior_draw(self, key: PRNGKeyArray) -> Sites: ...


class Island(NamedTuple):
    """Particles whose mean weight is an unbiased estimate of the evidence so far."""

    particles: PyTree
    log_weights: Float[Array, " particles"]

    def log_evidence(self) -> Array:
        return jax.nn.logsumexp(self.log_weights, axis=-1) - math.log(self.log_weights.shape[-1])


class Run(NamedTuple):
    """The mean and the variance of the islands' log evidences, from a run of `steps` per leg."""

    mean: float
    variance: float
    steps: int

    def estimate(self) -> Estimate:
        """Return the log evidence and its standard error.

        An island's evidence is unbiased and its log is nearly normal, so that log falls short by
        half its variance on average. The estimate adds that half back.
        """
        squared_error = self.variance / ISLANDS + self.variance**2 / (2 * (ISLANDS - 1))
        return Estimate(self.mean + self.variance / 2, math.sqrt(squared_error))

    def steadied_by(self, earlier: "Run") -> "Run":
        """Return this run, its variance raised halfway to what `earlier` predicts, if that is more.

        Otherwise, stopping at the first small variance would favour one that is small by chance.
        """
        foreseen = earlier.variance * earlier.steps / self.steps
        return self._replace(variance=max(self.variance, (self.variance + foreseen) / 2))


def anneal(
    kernel: Bridged,
    key: PRNGKeyArray,
    particles: int,
    tolerance: float,
    max_steps: int,
    progress: bool,
) -> Estimate:
    """Return the log evidence from ever longer runs, until its standard error meets `tolerance`.

    The runs also stop when they reach about `max_steps`. The estimate then has a `doubt` if the
    last one failed its checks.
    """
    size = math.ceil(particles / ISLANDS)
    knots, tunings = _pilot(kernel, jax.random.fold_in(key, 0), size)
    most = max(2, max_steps // len(tunings))
    # Solve `Run.estimate` for the islands' variance at which the error meets the tolerance.
    roots = np.roots([1 / (2 * (ISLANDS - 1)), 1 / ISLANDS, -(tolerance**2)])
    allowed = min(float(roots.real.max()), _WIDEST_SPREAD**2)

    def run(steps: int) -> Run:
        with progress_bar("annealing", steps * len(tunings), progress) as advance_bar:
            return _run(
                kernel, jax.random.fold_in(key, steps), size, knots, tunings, steps, advance_bar
            )

    earlier = run(min(max(2 * _PILOT_STEPS, _FEWEST_STEPS // len(tunings)), most // 2))
    while True:
        # The variance is inversely proportional to the number of steps.
        growth = np.clip(np.nan_to_num(1.5 * earlier.variance / allowed), 2, 8)
        latest = run(min(math.ceil(earlier.steps * growth), most))
        steadied = latest.steadied_by(earlier)
        doubt = _doubt(steadied, earlier)
        if latest.steps == most or (doubt is None and steadied.variance <= allowed):
            advice = doubt and f"{doubt} (raise max_steps from {max_steps:,})"
            return steadied.estimate()._replace(doubt=advice)
        earlier = latest


def _doubt(latest: Run, earlier: Run) -> str | None:
    """Return the reason not to trust the `latest` run, or `None` if there is none."""
    if not math.isfinite(latest.mean):
        return "the annealing weights are not finite"
    if latest.variance > _WIDEST_SPREAD**2 or latest.steps < 2 * _PILOT_STEPS:
        return f"the annealing was too quick, and its islands spread by {latest.variance**0.5:.1f}"
    now, then = latest.estimate(), earlier.estimate()
    gap = abs(now.log_evidence - then.log_evidence)
    if gap > _AGREEMENT * math.hypot(now.standard_error, then.standard_error) + 1e-9:
        return f"the last two annealing runs differ by {gap:.1f}, more than their errors allow"
    return None


def _pilot(kernel: Bridged, key: PRNGKeyArray, size: int) -> tuple[list[float], list[PyTree]]:
    """Make a short adaptive run, and return the knots and the kernel's tuning for each leg."""
    islands, knots, tunings = _from_prior(kernel, key, size=size), [0.0], list[PyTree]()
    while knots[-1] < 1:
        following, tuning = _look_ahead(kernel, islands.particles, knots[-1])
        knots.append(float(following) if len(knots) < _MOST_KNOTS else 1.0)
        tunings.append(tuning)
        span = knots[-2], knots[-1], _PILOT_STEPS
        islands = _cross(kernel, key, len(knots), islands, span, tuning, 0, _PILOT_STEPS)
    return knots, tunings


def _run(
    kernel: Bridged,
    key: PRNGKeyArray,
    size: int,
    knots: list[float],
    tunings: list[PyTree],
    steps: int,
    advance_bar: Callable[[int], None],
) -> Run:
    """Anneal fresh islands of `size` particles from the prior, in `steps` steps per leg."""
    islands, pace = _from_prior(kernel, key, size=size), Pace()
    for leg, (ends, tuning) in enumerate(zip(pairwise(knots), tunings, strict=True), start=1):
        done = 0
        while done < steps:
            count = min(pace.iterations, steps - done)
            with pace.timing(count):
                islands = _cross(
                    kernel, key, leg, islands, (*ends, steps), tuning, done, done + count
                )
                jax.block_until_ready(islands)
            advance_bar(count)
            done += count
    logs = np.asarray(_log_evidence(islands))
    return Run(float(logs.mean()), float(logs.var(ddof=1)), steps)


@Compiled
def _log_evidence(islands: Island) -> Array:
    return islands.log_evidence()


def _log_likelihoods(
    kernel: Bridged, particles: PyTree, t: Array | float
) -> Float[Array, " particles"]:
    return jax.vmap(kernel.bridge().log_likelihood, (0, None))(particles, t)  # type: ignore[arg-type]


def _together(tree: PyTree) -> PyTree:
    """Merge the leading axes, islands and particles, into one."""
    return jax.tree.map(lambda values: values.reshape(-1, *values.shape[2:]), tree)


def _apart(tree: PyTree) -> PyTree:
    """Split the leading axis into islands and particles, which undoes `_together`."""
    return jax.tree.map(lambda values: values.reshape(ISLANDS, -1, *values.shape[1:]), tree)


@Compiled
@in_full_precision
def _from_prior(kernel: Bridged, key: PRNGKeyArray, size: int) -> Island:
    keys = jax.random.split(jax.random.fold_in(key, 0), ISLANDS * size)
    particles = jax.vmap(lambda key: kernel.bridge().enter(kernel.prior_draw(key)))(keys)
    return _apart(Island(particles, _log_likelihoods(kernel, particles, 0.0)))


@Compiled
@in_full_precision
def _look_ahead(kernel: Bridged, particles: PyTree, t: Array) -> tuple[Array, PyTree]:
    """Return the knot that follows `t`, and the kernel's tuning for the leg that leads to it.

    The stride is halved until the log weights that the particles would gain spread little enough.
    """
    particles = _together(particles)
    here = _log_likelihoods(kernel, particles, t)

    def too_far(stride: Array) -> Array:
        spread = (_log_likelihoods(kernel, particles, t + stride) - here).std()
        return ~(spread <= _SPREAD_BETWEEN_KNOTS) & (stride > 1e-3 * t + 1e-30)

    stride = lax.while_loop(too_far, lambda stride: stride / 2, 1 - t)
    return jnp.where(stride == 1 - t, 1, t + stride), kernel.bridge().tune(particles, t)


def _resampled(island: Island, uniform: Array) -> Island:
    """Return the island after systematic resampling, or as it is if its weights are even enough."""
    weights, size = jax.nn.softmax(island.log_weights), len(island.log_weights)
    uneven = size * (weights**2).sum() > 1 / _RESAMPLE_BELOW
    parents = (jnp.cumsum(weights)[:-1] < (uniform + jnp.arange(size))[:, None] / size).sum(axis=1)
    parents = jnp.where(uneven, parents, jnp.arange(size))
    return Island(
        jax.tree.map(lambda values: values[parents], island.particles),
        jnp.where(uneven, island.log_evidence(), island.log_weights),
    )


@Compiled
@in_full_precision
def _cross(
    kernel: Bridged,
    key: PRNGKeyArray,
    leg: int,
    islands: Island,
    span: tuple[float, float, int],
    tuning: PyTree,
    first: int,
    last: int,
) -> Island:
    """Make the steps from `first` up to `last` of one leg. Each reweights, resamples and moves.

    `span` holds the leg's two knots and its number of equal steps.
    """
    start, end, steps = span

    def step(i: Array, islands: Island) -> Island:
        particles, log_weights = _together(islands)
        keys = jax.random.split(
            jax.random.fold_in(jax.random.fold_in(key, leg), i), len(log_weights) + 1
        )
        ts = end - (end - start) * (steps - i - jnp.arange(2)) / steps
        before, after = jax.vmap(partial(_log_likelihoods, kernel, particles))(ts)
        weighed = _apart(Island(particles, log_weights + (after - before)))
        particles, log_weights = _together(
            jax.vmap(_resampled)(weighed, jax.random.uniform(keys[0], (ISLANDS,)))
        )
        move = jax.vmap(kernel.bridge().step, (0, 0, None, None))
        return _apart(Island(move(keys[1:], particles, ts[1], tuning), log_weights))

    return lax.fori_loop(first, last, step, islands)
