"""Importing the heavy parts of the package when they are first used."""

import gc
from importlib import import_module
from types import ModuleType


def import_quickly(name: str) -> ModuleType:
    """Import a module while the garbage collector is paused.

    JAX and pandas make many objects that are there to stay, which it would search again and again.
    """
    was_on = gc.isenabled()
    gc.disable()
    try:
        return import_module(name)
    finally:
        if was_on:
            gc.enable()
