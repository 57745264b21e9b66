"""Running compiled loops in threads, which share the cores since that code releases the GIL."""

import math
import os
import time
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, Future, ThreadPoolExecutor, wait
from functools import lru_cache
from threading import Barrier, Event, get_ident
from typing import TypeVar

import jax

from nbmf_zoo.core.cgroups import cpu_quota
from nbmf_zoo.core.devices import platform

Result = TypeVar("Result")

# The threads that run a job of `side_by_side`, unless that has begun jobs of its own.
_WORKING: set[int] = set()
_BATCH = 16


def cores() -> int:
    """Return the number of cores that this process may run on, within any quota of its time."""
    own = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min(own, _quota_in(int(time.monotonic()))))


@lru_cache(maxsize=1)
def _quota_in(second: int) -> float:
    """Read the quota once a second at most, since that takes longer than a small sweep."""
    return cpu_quota()


def are_cores_idle() -> bool:
    """Return whether the jobs of `side_by_side` leave a core with nothing to do."""
    return len(_WORKING) < cores()


def working() -> int:
    """Return the number of threads that run a job of `side_by_side`."""
    return len(_WORKING)


def jobs_at_once() -> int:
    """Return how many jobs run side by side: one for each core, or an accelerator's batch."""
    return cores() if platform() == "cpu" else _BATCH


def in_background(job: Callable[[], Result]) -> Future[Result]:
    """Begin `job()` in a thread of its own, and return its future result."""
    pool = ThreadPoolExecutor(1, "background")
    try:
        return pool.submit(job)
    finally:
        pool.shutdown(wait=False)


def side_by_side(
    run: Callable[[int, Event], Result], count: int, threads: int | None = None
) -> list[Result]:
    """Call `run(index, stop)` in a thread for each index below `count`, and return the results.

    The results are in the order of the indices. At most `threads` jobs run at once, by default
    `jobs_at_once`, and each has the caller's JAX precision and default device. If a job raises, or
    the user presses Ctrl-C, the event `stop` is set, and every job should then return soon.

    Even a single job should be run this way. On the main thread, Ctrl-C could land inside a call
    from XLA to Numba, and would come out as an error of XLA's.
    """
    x64, device, stop = jax.enable_x64.value, jax.default_device.value, Event()
    threads = max(1, min(count, threads or jobs_at_once()))
    # The first jobs begin together, so that each knows of the others.
    gate = Barrier(threads)

    def in_callers_settings(index: int) -> Result:
        _WORKING.add(get_ident())
        try:
            if index < threads:
                gate.wait()
            with jax.enable_x64(x64), jax.default_device(device):
                return run(index, stop)
        finally:
            _WORKING.discard(get_ident())

    _WORKING.discard(get_ident())
    pool = ThreadPoolExecutor(threads)
    try:
        running = set(jobs := [pool.submit(in_callers_settings, index) for index in range(count)])
        while running:
            # Without a timeout, Windows would not deliver Ctrl-C.
            done, running = wait(running, timeout=0.5, return_when=FIRST_EXCEPTION)
            for job in done:
                job.result()
        return [job.result() for job in jobs]
    finally:
        stop.set()
        gate.abort()
        pool.shutdown(cancel_futures=True)
