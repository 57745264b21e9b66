"""Refuses what cannot fit in memory, before the system would kill the process for trying."""

import sys
from collections.abc import Callable
from contextlib import suppress

import psutil

from nbmf_zoo.core.cgroups import memory_left
from nbmf_zoo.data._errors import DataError

# Requests up to this size are not checked, since measuring the free memory takes a millisecond.
_ALWAYS_FREE = 2**24


class TooLargeError(DataError, MemoryError):
    """A file or a job would need more memory than there is."""


def free_bytes() -> float:
    """Return the memory left to this process, within the machine, its cgroups and `ulimit`."""
    used = psutil.Process().memory_info()
    room = [psutil.virtual_memory().available, memory_left(used.rss)]
    # Windows cannot measure its swap where its performance counters are turned off.
    with suppress(OSError, RuntimeError, psutil.Error):
        room[0] += psutil.swap_memory().free
    if sys.platform == "linux":
        import resource  # Windows has none.

        for kind, taken in ((resource.RLIMIT_AS, used.vms), (resource.RLIMIT_DATA, used.data)):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                room.append(limit - taken)
    return max(min(room), 0)


def require_memory(
    needed: float, what: str, way_out: str, measure: Callable[[], float] | None = None
) -> None:
    """Raise a `TooLargeError` unless `needed` bytes are free, on the host or by this `measure`.

    The message begins with `what` needs the memory, and ends with the advice `way_out`.
    """
    if needed > _ALWAYS_FREE and needed > (free := (measure or free_bytes)()):
        raise TooLargeError(
            f"{what} would need about {_size(needed)} of memory, and {_size(free)} is free. "
            f"{way_out}"
        )


def require_room_for(shape: tuple[int, ...], stored: float | None = None) -> None:
    """Raise a `TooLargeError` unless a matrix of this shape can be built in the free memory.

    The matrix is dense, or sparse if the number of its `stored` entries is given.
    """
    sizes = [float(size) for size in shape]
    cells = sizes[0] * sizes[-1] if sizes else 0
    require_memory(
        10 * cells if stored is None else 40 * stored + 16 * sum(sizes),
        f"A matrix of {' × '.join(f'{size:,}' for size in shape)}"
        + ("" if stored is None else f" with {int(stored):,} entries"),
        "Take a part of it, or use a sparse format if it is mostly zeros. A file that is not that "
        "large is damaged.",
    )


def _size(count: float) -> str:
    """Return a number of bytes as text, in MB or a larger unit."""
    unit = min(max((len(f"{count:.0f}") - 1) // 3, 2), 5)
    return f"{count / 1000**unit:,.1f} {'MGTP'[unit - 2]}B"
