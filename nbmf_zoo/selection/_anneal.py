"""Tempered sequential Monte Carlo (Del Moral, Doucet and Jasra 2006) along a kernel's bridge.

A pilot run places knots between which the particles' weights spread equally. Each later run crosses
the same knots in more steps, and nothing in it adapts. The runs grow until two in a row agree.
"""

import math
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from nbmf_zoo.inference import Sampler
from nbmf_zoo.inference._pacing import Pace, progress_bar
from nbmf_zoo.selection._estimate import Estimate

_SPREAD_BETWEEN_KNOTS = 2.0
_MOST_KNOTS = 1000
_PILOT_STEPS = 4
_FEWEST_STEPS = 200
_RESAMPLE_BELOW = 0.6
# The errors between resamplings count as independent, which needs time to mix in between.
_FEWEST_STEPS_PER_RESAMPLING = 25
_AGREEMENT = 3.0


class Population(NamedTuple):
    """The particles, and the estimate and its variance up to their last resampling."""

    particles: Any
    log_weights: Float[Array, " particles"]
    log_evidence: Float[Array, ""]
    variance: Float[Array, ""]
    resamplings: Array

    def settled(self) -> "Population":
        """With the weights gathered since then taken into the estimate."""
        size = len(self.log_weights)
        return self._replace(
            log_weights=jnp.zeros(size),
            log_evidence=self.log_evidence + jax.nn.logsumexp(self.log_weights) - math.log(size),
            variance=self.variance + (1 / self.effective_share() - 1) / (size - 1),
        )

    def effective_share(self) -> Array:
        return 1 / (len(self.log_weights) * (jax.nn.softmax(self.log_weights) ** 2).sum())


def anneal(
    kernel: Sampler,
    key: PRNGKeyArray,
    particles: int,
    tolerance: float,
    max_steps: int,
    progress: bool,
) -> Estimate:
    knots, tunings = _pilot(kernel, jax.random.fold_in(key, 0), particles)
    most = max(1, max_steps // len(tunings))
    steps, previous = (
        min(max(2 * _PILOT_STEPS, _FEWEST_STEPS // len(tunings)), max(1, most // 2)),
        None,
    )
    while True:
        with progress_bar("annealing", steps * len(tunings), progress) as advance_bar:
            found, resamplings = _run(
                kernel,
                jax.random.fold_in(key, steps),
                particles,
                knots,
                tunings,
                steps,
                advance_bar,
            )
        doubt = _doubt(found, previous, steps * len(tunings) / max(resamplings, 1))
        if steps == most or (doubt is None and found.standard_error <= tolerance):
            return found._replace(doubt=doubt and f"{doubt} (raise max_steps from {max_steps:,})")
        # The variance falls in proportion to the steps.
        growth = min(max(1.3 * (found.standard_error / tolerance) ** 2, 2), 10)
        steps, previous = min(math.ceil(steps * growth) if growth > 0 else most, most), found


def _doubt(found: Estimate, previous: Estimate | None, steps_per_resampling: float) -> str | None:
    if not math.isfinite(found.log_evidence):
        return "the annealing weights are not finite"
    if previous is None or steps_per_resampling < _FEWEST_STEPS_PER_RESAMPLING:
        return "the annealing was too quick for the particles to keep up"
    gap = abs(found.log_evidence - previous.log_evidence)
    if gap > _AGREEMENT * math.hypot(found.standard_error, previous.standard_error) + 1e-9:
        return f"the last two annealing runs differ by {gap:.1f}, more than their errors allow"
    return None


def _pilot(kernel: Sampler, key: PRNGKeyArray, size: int) -> tuple[list[float], list[Any]]:
    population, knots, tunings = _from_prior(kernel, key, size), [0.0], list[Any]()
    while knots[-1] < 1:
        following, tuning = _look_ahead(kernel, population.particles, knots[-1])
        knots.append(float(following) if len(knots) < _MOST_KNOTS else 1.0)
        tunings.append(tuning)
        span = knots[-2], knots[-1], _PILOT_STEPS
        population = _cross(kernel, key, len(knots), population, span, tuning, 0, _PILOT_STEPS)
    return knots, tunings


def _run(
    kernel: Sampler,
    key: PRNGKeyArray,
    size: int,
    knots: list[float],
    tunings: list[Any],
    steps: int,
    advance_bar: Callable[[int], None],
) -> tuple[Estimate, int]:
    population, pace = _from_prior(kernel, key, size), Pace()
    for leg, (ends, tuning) in enumerate(zip(pairwise(knots), tunings, strict=True), start=1):
        done = 0
        while done < steps:
            count = min(pace.iterations, steps - done)
            with pace.timing(count):
                population = _cross(
                    kernel, key, leg, population, (*ends, steps), tuning, done, done + count
                )
                jax.block_until_ready(population)
            advance_bar(count)
            done += count
    last = jax.jit(Population.settled)(population)
    return Estimate(float(last.log_evidence), math.sqrt(max(last.variance, 0))), int(
        last.resamplings
    )


def _log_likelihoods(kernel: Any, particles: Any, t: Array | float) -> Float[Array, " particles"]:
    return jax.vmap(kernel.bridge().log_likelihood, (0, None))(particles, t)


@partial(jax.jit, static_argnames="size")
def _from_prior(kernel: Any, key: PRNGKeyArray, size: int) -> Population:
    keys = jax.random.split(jax.random.fold_in(key, 0), size)
    particles = jax.vmap(lambda key: kernel.bridge().enter(kernel.prior_draw(key)))(keys)
    constant = _log_likelihoods(kernel, particles, 0.0)[0]
    return Population(particles, jnp.zeros(size), constant, jnp.zeros(()), jnp.zeros((), int))


@jax.jit
def _look_ahead(kernel: Any, particles: Any, t: Any) -> tuple[Array, Any]:
    """The next knot, and the tuning for the way there."""
    here = _log_likelihoods(kernel, particles, t)

    def too_far(stride: Array) -> Array:
        spread = (_log_likelihoods(kernel, particles, t + stride) - here).std()
        return ~(spread <= _SPREAD_BETWEEN_KNOTS) & (stride > 1e-3 * t + 1e-30)

    stride = lax.while_loop(too_far, lambda stride: stride / 2, 1 - t)
    return jnp.where(stride == 1 - t, 1, t + stride), kernel.bridge().tune(particles, t)


@jax.jit
def _cross(
    kernel: Any,
    key: PRNGKeyArray,
    leg: int,
    population: Population,
    span: tuple[float, float, int],
    tuning: Any,
    first: int,
    last: int,
) -> Population:
    """Some of the equal steps from one knot to the next: weigh, resample if need be, and move."""
    start, end, steps = span
    size = len(population.log_weights)

    def resampled(key: PRNGKeyArray, population: Population) -> Population:
        points = (jax.random.uniform(key) + jnp.arange(size)) / size
        parents = jnp.searchsorted(jnp.cumsum(jax.nn.softmax(population.log_weights)), points)
        particles = jax.tree.map(lambda values: values[parents], population.particles)
        return population.settled()._replace(
            particles=particles, resamplings=population.resamplings + 1
        )

    def step(i: Array, population: Population) -> Population:
        keys = jax.random.split(jax.random.fold_in(jax.random.fold_in(key, leg), i), size + 1)
        ts = end - (end - start) * (steps - i - jnp.arange(2)) / steps
        before, after = jax.vmap(partial(_log_likelihoods, kernel, population.particles))(ts)
        population = population._replace(log_weights=population.log_weights + (after - before))
        uneven = population.effective_share() < _RESAMPLE_BELOW
        population = lax.cond(uneven, resampled, lambda _, same: same, keys[0], population)
        move = jax.vmap(kernel.bridge().step, (0, 0, None, None))
        return population._replace(particles=move(keys[1:], population.particles, ts[1], tuning))

    return lax.fori_loop(first, last, step, population)
