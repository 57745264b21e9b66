"""Joining the calls that threads make of one program into one call, which fills an accelerator.

Chains, searches and halves each have a thread. A call waits until every working thread has one to
make, and those of the same kind then run under one `jax.vmap`.
"""

import threading
import time
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from operator import itemgetter

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from nbmf_zoo.core.programs.program import Compiled, kind_of
from nbmf_zoo.core.threads import working

# A call waits at most this many seconds for threads that are busy with something else.
_PATIENCE, _POLL = 2.0, 0.005
_WAITING: dict[Hashable, list[tuple[tuple, Future]]] = {}
_CHANGE = threading.Condition()


def in_batch(function: Callable, *arguments: PyTree, **static: Hashable) -> PyTree:
    """Return `function(*arguments, **static)`, computed with the like calls of other threads."""
    leaves, structure = jax.tree.flatten(arguments)
    facts = tuple(static.items()), jax.enable_x64.value, jax.default_device.value
    kind, own = (function, structure, tuple(map(kind_of, leaves)), facts), Future[PyTree]()
    deadline, calls = time.monotonic() + _PATIENCE, []
    with _CHANGE:
        _WAITING.setdefault(kind, []).append((arguments, own))
        while not (own.running() or own.done()):
            if sum(map(len, _WAITING.values())) >= working() or time.monotonic() > deadline:
                for _, result in (calls := _WAITING.pop(kind)):
                    result.set_running_or_notify_cancel()
            else:
                _CHANGE.wait(_POLL)
        _CHANGE.notify_all()
    try:
        found = _results(function, [call for call, _ in calls], static) if calls else []
    except BaseException as error:
        for _, result in calls:
            result.set_exception(error)
    else:
        for (_, result), value in zip(calls, found, strict=False):
            result.set_result(value)
    return own.result()


def _results(function: Callable, calls: list[tuple], static: dict[str, Hashable]) -> list[PyTree]:
    """Make the calls. A first argument that all share, as chains do their data, is not copied."""
    if len(calls) == 1:
        return [function(*calls[0], **static)]
    cut = int(all(call[0] is calls[0][0] for call in calls))
    # Only batches whose size is a power of two are compiled.
    padded = [*calls, *calls][: 1 << (len(calls) - 1).bit_length()]
    each = [call[cut:] for call in padded]
    return _batch(calls[0][:cut], each, function=function, static=tuple(static.items()))


@Compiled
def _batch(shared: tuple, each: list[tuple], function: Callable, static: tuple) -> list[PyTree]:
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *each)
    found = jax.vmap(lambda own: function(*shared, *own, **dict(static)))(stacked)
    return [jax.tree.map(itemgetter(number), found) for number in range(len(each))]
