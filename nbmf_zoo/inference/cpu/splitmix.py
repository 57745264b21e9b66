"""Uniform numbers inside Numba sweeps: SplitMix64 (Steele, Lea and Flood, 2014).

Its state is one integer, which stays in a register, and a sweep's stream follows from the seed and
the sweep's number alone. NumPy's generators would need the interpreter for either.
"""

import hashlib
import re
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import TypeVar

import numba
import numpy as np

from nbmf_zoo import __version__

Loop = TypeVar("Loop", bound=Callable[..., object])

# The decorator for the small functions that a sweep calls.
inline = numba.njit(inline="always", error_model="numpy")

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def sweep(function: Loop) -> Loop:
    """Decorate a loop so that Numba compiles it on first use.

    The loop releases the GIL, so that chains can run in threads. Its compiled code is kept on disk,
    unless no folder for that can be written.
    """
    # Numba names the kept code after the function, and checks only that function's own file. With
    # these in the name, a changed helper or another closure gets code of its own.
    closed = [cell.cell_contents for cell in function.__closure__ or ()]
    facts = _sources(function.__module__), [one for one in closed if isinstance(one, int)]
    function.__qualname__ += "_" + hashlib.sha256(repr(facts).encode()).hexdigest()[:12]
    compiled = partial(numba.njit, function, nogil=True, error_model="numpy", no_cfunc_wrapper=True)
    try:
        return compiled(cache=True)
    except RuntimeError:
        return compiled()


def _sources(module: str) -> list[str]:
    """Return the text of a module of this package, and of all those that it imports from."""
    found, waiting = {}, [module]
    while waiting:
        if (name := waiting.pop()) not in found:
            found[name], imported = _source(name)
            waiting += imported
    return list(found.values())


@cache
def _source(module: str) -> tuple[str, list[str]]:
    """Return the text of a module of this package, and the names of those it imports from."""
    path = Path(__file__).parents[3].joinpath(*module.split("."))
    path = path / "__init__.py" if path.is_dir() else path.with_suffix(".py")
    text = path.read_text("utf-8") if path.is_file() else __version__
    return text, re.findall(r"^from (nbmf_zoo\.[\w.]+) import", text, re.M)


@inline
def _mix(word: np.uint64) -> np.uint64:
    """Return the word scrambled by the output function of SplitMix64."""
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


@inline
def open_stream(seeds: np.ndarray, number: int) -> np.uint64:
    """Return the generator's first state for the sweep `number`, given `callback.sweep_seeds`."""
    seed = np.uint64(seeds[0]) << np.uint64(32) | np.uint64(seeds[1])
    return _mix(seed + np.uint64(number) * _GOLDEN)


@inline
def uniform(stream: np.uint64) -> tuple[np.uint64, float]:
    """Return the generator's next state, and a uniform number in [0, 1)."""
    stream += _GOLDEN
    return stream, np.int64(_mix(stream) >> np.uint64(11)) * 2.0**-53
