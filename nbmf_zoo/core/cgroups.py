"""The limits on memory and processor time that containers and schedulers such as Slurm set.

A process lies in a chain of nested control groups, and the limit of each of them binds it.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_MEMBERSHIP, _MOUNT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# The files of a group's limit and its use, and its entry for the file cache, in versions 2 and 1.
_MEMORY = (
    ("memory.max", "memory.current", "file"),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_cache"),
)


def memory_left(own: float) -> float:
    """Return the bytes that the groups still allow, given those that this process holds.

    The file cache does not count as used, since the system gives it up on demand.
    """
    left = math.inf
    for folder in _folders("memory"):
        for limit, usage, cache in _MEMORY:
            used = own
            with suppress(OSError, ValueError, KeyError):
                lines = (folder / "memory.stat").read_text().splitlines()
                cached = dict(line.split() for line in lines)[cache]
                used = max(own, int((folder / usage).read_text()) - int(cached))
            with suppress(OSError, ValueError):
                left = min(left, int((folder / limit).read_text()) - used)
    return left


def cpu_quota() -> float:
    """Return how many cores' worth of time the groups allow."""
    cores = math.inf
    for folder in _folders("cpu"):
        for files in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):
                quota, period = map(int, " ".join((folder / f).read_text() for f in files).split())
                cores = min(cores, quota / period) if quota > 0 else cores
    return cores


def _folders(controller: str) -> Iterator[Path]:
    """Yield the folders of this process's groups. Some need not exist, as inside a container."""
    yield from (_MOUNT, _MOUNT / controller)
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                group = Path(path.lstrip("/"))
                yield from (_MOUNT / controllers / own for own in (group, *group.parents))
