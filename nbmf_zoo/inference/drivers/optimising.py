"""The one driver of every optimiser: compilation, progress, stopping and variational draws."""

from collections.abc import Callable
from itertools import takewhile
from threading import Event
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from nbmf_zoo.core.precision import in_full_precision
from nbmf_zoo.core.progress import Pace
from nbmf_zoo.core.sites import Sites
from nbmf_zoo.core.threads import side_by_side
from nbmf_zoo.inference.base.contract import Optimiser
from nbmf_zoo.inference.parallel.placement import Placement
from nbmf_zoo.inference.runs.checkpoint import Checkpoint
from nbmf_zoo.inference.runs.records import Record, allocate, record, store
from nbmf_zoo.inference.runs.starts import Keys, Start, begin

_LONGEST_CALL = 256


class Optimum(NamedTuple):
    state: Any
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
) -> Optimum:
    """Iterate until the objective settles. With `tol=0`, make all the iterations."""
    saved, kernel = checkpoint or Checkpoint(), placement.kernel

    def run(_: int, stop: Event) -> Optimum:
        values = placement.send(start.values)
        state, keys = placement.call(begin, key, 0, values, random=start.random)
        done, (state, earlier) = saved.resume(0, (placement.stored(state), np.zeros(0)))
        state = placement.restored(state)
        history: list[float] = earlier.tolist()
        advance_bar(done)
        pace, window = Pace(), kernel.window
        while len(history) < max_iter and (most := placement.peers.paced(pace.iterations, stop)):
            done = len(history)
            if tol and done % window == 0 and settled(history, window, tol):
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
                saved.reached(0, len(history), (placement.stored(state), np.array(history)))
        return Optimum(state, keys, np.array(history), settled(history, window, tol or kernel.tol))

    with saved.kept():
        return side_by_side(run, 1)[0]


def draw_from(placement: Placement, optimum: Optimum, draws: int) -> Record:
    """Draws from the approximation, with the leading axes of one chain."""

    def draw(index: int) -> Record:
        return placement.fetch(placement.call(_draw, optimum.keys, optimum.state, index))

    threads = min(placement.threads, draws)
    (first,) = side_by_side(lambda *_: draw(0), 1)
    storage = allocate(first, 1, draws)

    def run(thread: int, stop: Event) -> None:
        for index in takewhile(lambda _: not stop.is_set(), range(thread, draws, threads)):
            store(storage, (0, slice(index, index + 1)), draw(index) if index else first, 1)

    side_by_side(run, threads)
    return placement.whole(storage)


def means_of(placement: Placement, optimum: Optimum) -> dict[str, np.ndarray]:
    means = placement.whole(placement.fetch(placement.call(estimate, optimum.state)))
    return jax.tree.map(np.array, means)


def require_finite(history: list[float]) -> None:
    if np.isnan(history[-1]):
        raise FloatingPointError(
            f"The objective became NaN within {len(history)} iterations. Try another "
            "start, less extreme hyperparameters, or float64 with jax.enable_x64()."
        )


@jax.jit
@in_full_precision
def estimate(kernel: Optimiser, state: Any) -> Sites:
    return kernel.estimate(state)


def settled(history: list[float], window: int, tol: float) -> bool:
    """Means over windows, so that noise or a turning point does not pass for convergence."""
    if len(history) < 2 * window:
        return False
    earlier, later = np.reshape(history[-2 * window :], (2, window)).mean(axis=1)
    return bool(abs(later - earlier) <= tol * window * max(abs(later), 1))


@jax.jit
@in_full_precision
def _iterate(kernel: Optimiser, keys: Keys, state: Any, done: int, count: int) -> tuple[Any, Array]:
    def iteration(i: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
        state, objective = kernel.step(jax.random.fold_in(keys.sweeps, done + i), carry[0])
        return state, carry[1].at[i].set(objective)

    return lax.fori_loop(0, count, iteration, (state, jnp.zeros(_LONGEST_CALL)))


@jax.jit
@in_full_precision
def draw_one(kernel: Optimiser, key: PRNGKeyArray, state: Any, index: int) -> Record:
    one = record(kernel, kernel.draw(jax.random.fold_in(key, index), state), {})
    return jax.tree.map(lambda value: value[None], one)


def _draw(kernel: Optimiser, keys: Keys, state: Any, index: int) -> Record:
    return draw_one(kernel, keys.draws, state, index)
