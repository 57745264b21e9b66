"""The one driver of every optimiser: compilation, progress, stopping and variational draws."""

from collections.abc import Callable
from itertools import takewhile
from threading import Event
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray, PyTree

from nbmf_zoo.core.precision import in_full_precision
from nbmf_zoo.core.programs.program import Compiled
from nbmf_zoo.core.progress import Pace
from nbmf_zoo.core.sites import Sites
from nbmf_zoo.core.threads import side_by_side
from nbmf_zoo.inference.base.contract import Optimiser
from nbmf_zoo.inference.base.offers import Widening
from nbmf_zoo.inference.drivers.beginning import first_state, foreseen_state
from nbmf_zoo.inference.parallel.placement import Placement
from nbmf_zoo.inference.runs.checkpoint import Checkpoint
from nbmf_zoo.inference.runs.records import Record, allocate, record, store
from nbmf_zoo.inference.runs.starts import Keys, Start, strongly_typed

# One compiled call makes at most this many iterations, since its history has a fixed length.
_LONGEST_CALL = 256


class Optimum(NamedTuple):
    """Where an optimiser stopped.

    Attributes:
        state: The kernel's last state.
        keys: The run's random keys.
        objective: The objective at each iteration, or for a stream at each pass.
        converged: Whether the objective had settled.
    """

    state: PyTree
    keys: Keys
    objective: np.ndarray
    converged: bool


def optimise(
    placement: Placement,
    key: PRNGKeyArray,
    start: Start,
    max_iter: int,
    tol: float,
    advance_bar: Callable[[int], None],
    checkpoint: Checkpoint | None = None,
    searches: int = 1,
    size: float | None = None,
) -> list[Optimum]:
    """Run independent searches in threads, and return where they stopped, the highest first.

    Each iterates until its objective settles or `max_iter` is reached. With `tol=0` all the
    iterations are made, and the kernel's default tolerance decides whether the result counts as
    converged. `size` is as in `settled`. Raises `FloatingPointError` if an objective becomes
    NaN.
    """
    saved, kernel = checkpoint or Checkpoint(), placement.kernel
    if placement.foresees:
        state, keys = foreseen_state(placement, key, start)
        placement.foresee(_iterate, keys, state, 0, 0)
        placement.foresee(estimate, state)
        if isinstance(kernel, Widening):
            state = placement.foresee(_widened, keys, state)
        placement.foresee(draw_one, keys, state, 0)

    def run(search: int, stop: Event) -> Optimum:
        state, keys = first_state(placement, key, search, start, saved, stop)
        done, (state, earlier) = saved.resume(search, (placement.stored(state), np.zeros(0)))
        state = placement.restored(state)
        history: list[float] = earlier.tolist()
        advance_bar(done)
        pace, window = Pace(), kernel.window
        while len(history) < max_iter and (most := placement.peers.paced(pace.iterations, stop)):
            done = len(history)
            if tol and done % window == 0 and settled(history, window, tol, size):
                break
            # Stopping only at whole windows makes the result independent of the pace.
            check = (done // window + 1) * window if tol else max_iter
            count = min(most, _LONGEST_CALL, check - done, max_iter - done)
            with pace.timing(count):
                state, objective = placement.call(_iterate, keys, state, done, count)
                history.extend(placement.fetch(objective)[:count].tolist())
            advance_bar(count)
            require_finite(history)
            if checkpoint:
                saved.reached(search, len(history), (placement.stored(state), np.array(history)))
        converged = settled(history, window, tol or kernel.tol, size)
        return Optimum(state, keys, np.array(history), converged)

    with saved.kept():
        found = side_by_side(run, searches, placement.threads)
    return sorted(found, key=lambda optimum: -optimum.objective[-kernel.window :].mean())


def draw_from(placement: Placement, optimum: Optimum, draws: int) -> Record:
    """Return draws from the fitted approximation, with the leading axes of a single chain."""
    state = optimum.state
    if isinstance(placement.kernel, Widening) and draws > 1:
        state = placement.call(_widened, optimum.keys, state)

    def draw(index: int) -> Record:
        return placement.fetch(placement.call(draw_one, optimum.keys, state, index))

    threads = min(placement.threads, draws)
    (first,) = side_by_side(lambda *_: draw(0), 1)
    storage = allocate(first, 1, draws)

    def run(thread: int, stop: Event) -> None:
        for index in takewhile(lambda _: not stop.is_set(), range(thread, draws, threads)):
            store(storage, (0, slice(index, index + 1)), draw(index) if index else first, 1)

    side_by_side(run, threads)
    return placement.whole(storage)


def means_of(placement: Placement, optimum: Optimum) -> dict[str, np.ndarray]:
    """Return each site's estimate or mean for the whole data, as NumPy arrays."""
    means = placement.whole(placement.fetch(placement.call(estimate, optimum.state)))
    return jax.tree.map(np.array, means)


def require_finite(history: list[float]) -> None:
    """Raise a `FloatingPointError` if the latest objective is NaN. An infinite one passes."""
    if np.isnan(history[-1]):
        raise FloatingPointError(
            f"The objective became NaN within {len(history)} iterations. Try another "
            "start, less extreme hyperparameters, or float64 with jax.enable_x64()."
        )


@Compiled
@in_full_precision
def estimate(kernel: Optimiser, state: PyTree) -> Sites:
    return kernel.estimate(state)


def settled(history: list[float], window: int, tol: float, size: float | None = None) -> bool:
    """Return whether the objective's relative change per iteration has fallen to `tol`.

    The means of the last two windows are compared, so that noise or a turning point does not pass
    for convergence. For an objective smaller than 1 in size, the change is taken as absolute. A
    `size` takes the place of the objective's own, which for a density depends on the data's unit.
    """
    if len(history) < 2 * window:
        return False
    earlier, later = np.reshape(history[-2 * window :], (2, window)).mean(axis=1)
    return bool(abs(later - earlier) <= tol * window * (size or max(abs(later), 1)))


@Compiled
@in_full_precision
def _iterate(
    kernel: Optimiser, keys: Keys, state: PyTree, done: int, count: int
) -> tuple[PyTree, Array]:
    """Make `count` iterations after the first `done`, and return the state and their objectives.

    The objectives are padded with zeros to one length, so that every count shares a compilation.
    """

    def iteration(i: Array, carry: tuple[PyTree, Array]) -> tuple[PyTree, Array]:
        state, objective = kernel.step(jax.random.fold_in(keys.sweeps, done + i), carry[0])
        return state, carry[1].at[i].set(objective)

    last = lax.fori_loop(0, count, iteration, (state, jnp.zeros(_LONGEST_CALL)))
    return jax.tree.map(strongly_typed, last)


@Compiled
@in_full_precision
def draw_one(kernel: Optimiser, keys: Keys, state: PyTree, index: int) -> Record:
    """Return the draw numbered `index` from the approximation, as a batch of one record."""
    one = record(kernel, kernel.draw(jax.random.fold_in(keys.draws, index), state), {})
    return jax.tree.map(lambda value: value[None], one)


@Compiled
@in_full_precision
def _widened(kernel: Widening, keys: Keys, state: PyTree) -> PyTree:
    return kernel.widened(keys.draws, state)
