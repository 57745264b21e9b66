"""The names under which programs are kept, which change whenever the compiled code could.

A program made of this package's code alone is named by that code and by its arguments' structure,
so it is found without being traced. One that involves a user's class or function is traced, and
named by the text that results.
"""

import dataclasses
import hashlib
import os
import platform
import sys
from collections.abc import Mapping
from contextlib import suppress
from enum import Enum
from functools import cache
from importlib import metadata
from pathlib import Path
from types import FunctionType
from typing import Any

import jax
import numpy as np
from jax.stages import Lowered
from jax.tree_util import PyTreeDef

from nbmf_zoo import __version__
from nbmf_zoo.core.threads import cores

_LIBRARIES = ("jax", "jaxlib", "numpy", "numpyro", "optax", "scipy")
# JAX's settings with these words in their names have no effect on the compiled code.
_IDLE_SETTINGS = ("cache", "_log_", "logging", "dump", "traceback", "default_device")


class _ForeignError(Exception):
    """Something is not known to follow from the package's own source."""


def _source_digest() -> str:
    digest = hashlib.sha256(__version__.encode())
    for path in sorted(Path(__file__).parents[2].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


# These are read on import, so that an upgrade under a running process cannot lend it its names.
_SOURCE, _FLAGS = _source_digest(), os.environ.get("XLA_FLAGS")


def settings() -> tuple[tuple[str, object], ...]:
    """Return the settings of JAX in this thread that could change a program."""
    values = jax.config.values
    return tuple((name, values[name]) for name in _setting_names(len(values)))


def name_by_structure(*facts: object) -> str | None:
    """Return the name of the program that these facts define, or `None` if any is a user's."""
    try:
        return _name(_SOURCE, _described(facts))
    except _ForeignError:
        return None


def name_by_text(lowered: Lowered) -> str | None:
    """Return the name of a traced program, or `None` if JAX does not show all of it."""
    # The text leaves out the arguments that are not used, and in newer versions large constants.
    inner: Any = getattr(lowered, "_lowering", None)
    try:
        constants, used = inner.const_args, sorted(inner.compile_args["kept_var_idx"])
    except (AttributeError, KeyError):
        return None
    digest = hashlib.sha256(repr((lowered.as_text(), used, lowered.args_info)).encode())
    for constant in constants:
        if jax.dtypes.issubdtype(constant.dtype, jax.dtypes.prng_key):
            return None
        digest.update(np.asarray(constant).tobytes())
    return _name(_SOURCE, digest.hexdigest())


def _name(*facts: object) -> str:
    device = jax.local_devices()[0]
    target = device.device_kind, device.client.platform_version, cores()
    return hashlib.sha256(repr((_machine(), target, settings(), facts)).encode()).hexdigest()[:40]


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
    versions = []
    for library in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            versions.append(getattr(sys.modules.get(library), "__version__", None))
            versions[-1] = versions[-1] or metadata.version(library)
    return sys.version, platform.machine(), processor, versions, _FLAGS


def _described(value: object) -> object:
    """Return a value whose `repr` is the same in every process, and differs where `value` does."""
    if value is None or type(value) in (bool, int, float, str, bytes):
        return value
    if isinstance(value, np.generic | np.dtype | Enum) or _is_key_type(value):
        return repr(value)
    if isinstance(value, PyTreeDef):
        return _described(value.node_data()), [_described(child) for child in value.children()]
    if isinstance(value, type | FunctionType):
        return _own_name(value)
    if isinstance(value, tuple | list):
        return _own_name(type(value)), [_described(item) for item in value]
    if isinstance(value, Mapping):
        return _own_name(type(value)), [_described(item) for item in value.items()]
    if dataclasses.is_dataclass(value):
        fields = [getattr(value, field.name) for field in dataclasses.fields(value)]
        return _own_name(type(value)), _described(fields)
    raise _ForeignError


def _is_key_type(value: object) -> bool:
    return getattr(value, "type", None) is jax.dtypes.prng_key


def _own_name(named: type | FunctionType) -> str:
    """Return the full name of a class or function of this package, or of a built-in container."""
    home = sys.modules.get(named.__module__)
    is_own = named.__module__.startswith("nbmf_zoo.") and "<" not in named.__qualname__
    is_own = is_own and hasattr(home, named.__name__)
    if not (is_own or named in (tuple, list, dict, type(None))):
        raise _ForeignError
    return f"{named.__module__}.{named.__qualname__}"
