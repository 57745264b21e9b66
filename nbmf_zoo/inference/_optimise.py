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

from nbmf_zoo.inference._checkpoint import Checkpoint
from nbmf_zoo.inference._contract import Optimiser
from nbmf_zoo.inference._pacing import Pace
from nbmf_zoo.inference._records import Record, allocate, record, store
from nbmf_zoo.inference._starts import Keys, Start, begin
from nbmf_zoo.inference._threads import cores, side_by_side
from nbmf_zoo.models._cells import Sites

_LONGEST_CALL = 256


class Optimum(NamedTuple):
    state: Any
    keys: Keys
    objective: np.ndarray
    converged: bool


def optimise(
    kernel: Optimiser,
    key: PRNGKeyArray,
    start: Start,
    max_iter: int,
    tol: float,
    advance_bar: Callable[[int], None],
    checkpoint: Checkpoint | None = None,
) -> Optimum:
    """Iterate until the objective settles. With `tol=0`, make all the iterations."""
    saved = checkpoint or Checkpoint()

    def run(_: int, stop: Event) -> Optimum:
        state, keys = begin(kernel, key, 0, *start)
        done, (state, earlier) = saved.resume(0, (state, np.zeros(0)))
        history: list[float] = earlier.tolist()
        advance_bar(done)
        pace, window = Pace(), kernel.window
        while len(history) < max_iter and not stop.is_set():
            done = len(history)
            if tol and done % window == 0 and _settled(history, window, tol):
                break
            # Stopping only at whole windows makes the result independent of the pace.
            check = (done // window + 1) * window if tol else max_iter
            count = min(pace.iterations, _LONGEST_CALL, check - done, max_iter - done)
            with pace.timing(count):
                state, objective = _iterate(kernel, keys.sweeps, state, done, count)
                history.extend(np.asarray(objective)[:count].tolist())
            advance_bar(count)
            if np.isnan(history[-1]):
                raise FloatingPointError(
                    f"The objective became NaN within {len(history)} iterations. Try another "
                    "start, less extreme hyperparameters, or float64 with jax.enable_x64()."
                )
            if checkpoint:
                saved.reached(0, len(history), (state, np.array(history)))
        return Optimum(state, keys, np.array(history), _settled(history, window, tol or kernel.tol))

    with saved.kept():
        return side_by_side(run, 1)[0]


def draw_from(kernel: Optimiser, optimum: Optimum, draws: int) -> Record:
    """Draws from the approximation, with the leading axes of one chain."""

    threads = min(cores(), draws)
    (first,) = side_by_side(lambda *_: _draw(kernel, optimum.keys.draws, optimum.state, 0), 1)
    storage = allocate(first, 1, draws)

    def run(thread: int, stop: Event) -> None:
        for index in takewhile(lambda _: not stop.is_set(), range(thread, draws, threads)):
            batch = _draw(kernel, optimum.keys.draws, optimum.state, index) if index else first
            store(storage, (0, slice(index, index + 1)), batch, 1)

    side_by_side(run, threads)
    return storage


@jax.jit
def estimate(kernel: Optimiser, state: Any) -> Sites:
    return kernel.estimate(state)


def _settled(history: list[float], window: int, tol: float) -> bool:
    """Means over windows, so that noise or a turning point does not pass for convergence."""
    if len(history) < 2 * window:
        return False
    earlier, later = np.reshape(history[-2 * window :], (2, window)).mean(axis=1)
    return bool(abs(later - earlier) <= tol * window * max(abs(later), 1))


@jax.jit
def _iterate(
    kernel: Optimiser, key: PRNGKeyArray, state: Any, done: int, count: int
) -> tuple[Any, Array]:
    def iteration(i: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
        state, objective = kernel.step(jax.random.fold_in(key, done + i), carry[0])
        return state, carry[1].at[i].set(objective)

    return lax.fori_loop(0, count, iteration, (state, jnp.zeros(_LONGEST_CALL)))


@jax.jit
def _draw(kernel: Optimiser, key: PRNGKeyArray, state: Any, index: int) -> Record:
    one = record(kernel, kernel.draw(jax.random.fold_in(key, index), state), {})
    return jax.tree.map(lambda value: value[None], one)
