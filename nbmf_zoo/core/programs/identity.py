"""What tells one program from another, and the package's own programs from a user's.

A program is named by its traced text, by what that text leaves out, and by the machine and the
settings that it is compiled for. Nothing else can change the compiled code.
"""

import dataclasses
import hashlib
import os
import platform
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from enum import Enum
from functools import cache
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxprs_in_params
from jax.interpreters.partial_eval import dce_jaxpr
from jax.sharding import Mesh
from jax.tree_util import PyTreeDef

from nbmf_zoo.core.threads import cores

# JAX's settings with these words in their names have no effect on the compiled code.
_IDLE_SETTINGS = ("cache", "_log_", "logging", "dump", "traceback", "default_device")
# Values of these types hold no code.
_PLAIN = type(None), int, float, str, bytes, np.generic, np.dtype, Enum, Mesh
# XLA reads its flags once, so a later change of the variable must not change the names.
_FLAGS = os.environ.get("XLA_FLAGS")
# Raise this when the way to pickle a program changes, so that older files are not loaded.
_FORMAT = 2


def settings() -> tuple[tuple[str, object], ...]:
    """Return the settings of JAX in this thread that could change a program."""
    values = jax.config.values
    return tuple((name, values[name]) for name in _setting_names(len(values)))


def name_of(text: str, jaxpr: ClosedJaxpr) -> str:
    """Return the name of the program that was traced as `jaxpr` and lowered to `text`."""
    device = jax.local_devices()[0]
    target = _machine(), device.device_kind, device.client.platform_version, cores(), settings()
    # The text leaves out the arguments that are not used, and says neither which nor their shapes.
    _, used = dce_jaxpr(jaxpr.jaxpr, [True] * len(jaxpr.outvars))
    digest = hashlib.sha256((repr((_FORMAT, target, used, jaxpr.in_avals)) + text).encode())
    # JAX passes a large constant as a marked argument, whose value is not in the text.
    for constant in _constants(jaxpr) if "jax.const" in text else ():
        is_key = jax.dtypes.issubdtype(jax.typeof(constant).dtype, jax.dtypes.prng_key)
        digest.update(np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes())
    return digest.hexdigest()[:40]


def is_own(value: Any) -> bool:
    """Return whether every class and function within `value` is the package's own."""
    if isinstance(value, _PLAIN):
        return True
    if isinstance(value, PyTreeDef):
        return is_own([value.node_data(), *value.children()])
    if hasattr(value, "__qualname__"):
        # A function that is made inside another may hold a user's function or data.
        is_ours = str(value.__module__).startswith("nbmf_zoo.") and "<" not in value.__qualname__
        is_ours = is_ours and hasattr(sys.modules.get(value.__module__), value.__name__)
        return is_ours or value in (tuple, list, dict, type(None))
    if isinstance(value, tuple | list | Mapping):
        parts = value.items() if isinstance(value, Mapping) else value
        return is_own(type(value)) and all(map(is_own, parts))
    if dataclasses.is_dataclass(value):
        return is_own([type(value), *(getattr(value, f.name) for f in dataclasses.fields(value))])
    return False


def _constants(jaxpr: ClosedJaxpr | Jaxpr) -> Iterator[Any]:
    """Yield the values that are compiled into a traced function, and into those that it calls."""
    yield from getattr(jaxpr, "consts", ())
    atoms = [*jaxpr.outvars, *(atom for equation in jaxpr.eqns for atom in equation.invars)]
    yield from (atom.val for atom in atoms if isinstance(atom, Literal) and np.ndim(atom.val))
    for equation in jaxpr.eqns:
        for inner in jaxprs_in_params(equation.params):
            yield from _constants(inner)


@cache
def _setting_names(count: int) -> list[str]:
    """Return the names of the settings that matter. JAX adds to their `count` as it is imported."""
    return sorted(name for name in jax.config.values if not any(w in name for w in _IDLE_SETTINGS))


@cache
def _machine() -> tuple[object, ...]:
    """Return the versions and the kind of processor. One home folder may serve many machines."""
    processor: object = platform.node()
    with suppress(OSError), open("/proc/cpuinfo") as file:
        first = file.read(2**14).split("\n\n")[0].splitlines()
        processor = [line for line in first if line.startswith(("model", "flags", "Feat", "CPU"))]
    return sys.version, platform.machine(), processor, jax.__version__, jaxlib.__version__, _FLAGS
