"""Gives each thread a stack of NumPyro's effect handlers of its own.

NumPyro keeps one list for the whole process, so a model that runs in one thread would be traced,
seeded and conditioned by the handlers of another. A lock could not cover the handlers that NumPyro
and the user's code enter. Within a thread nothing changes.
"""

import sys
import threading
from collections.abc import MutableSequence
from typing import Any

from numpyro import primitives

_NAME = "_PYRO_STACK"


class _Own(threading.local):
    def __init__(self) -> None:
        self.handlers: list[Any] = []


class _PerThread(MutableSequence):
    """A list whose items are those that the calling thread has put there."""

    def __init__(self) -> None:
        self._own = _Own()

    def __len__(self) -> int:
        return len(self._own.handlers)

    def __getitem__(self, index: Any) -> Any:
        return self._own.handlers[index]

    def __setitem__(self, index: Any, handler: Any) -> None:
        self._own.handlers[index] = handler

    def __delitem__(self, index: Any) -> None:
        del self._own.handlers[index]

    def insert(self, index: int, handler: Any) -> None:
        self._own.handlers.insert(index, handler)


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
