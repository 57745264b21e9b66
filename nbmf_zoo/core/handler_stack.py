"""Gives each thread a stack of NumPyro's effect handlers of its own.

NumPyro keeps one list for the whole process, so a model that runs in one thread would be traced,
seeded and conditioned by the handlers of another. A lock could not cover the handlers that NumPyro
and the user's code enter. Within a thread nothing changes.
"""

import sys
import threading
from collections import UserList
from typing import Any

from numpyro import primitives

_NAME = "_PYRO_STACK"


class _PerThread(threading.local, UserList):
    """A list whose items are those that the calling thread has put there."""

    def __init__(self) -> None:
        # A `threading.local` runs this again in each thread that uses it.
        self.data: list[Any] = []

    def __getitem__(self, index: Any) -> Any:
        """Return an item, or a slice as a plain list, where `UserList` would make another stack."""
        return self.data[index]


def separate_stacks() -> None:
    """Replace NumPyro's stack in every module that has imported it, unless it is no plain list."""
    shared = getattr(primitives, _NAME, None)
    if type(shared) is not list:
        return
    stack = _PerThread()
    stack.extend(shared)
    for name, module in list(sys.modules.items()):
        if name.startswith("numpyro") and vars(module).get(_NAME) is shared:
            setattr(module, _NAME, stack)
