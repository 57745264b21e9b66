"""A function that is compiled as by `jax.jit`, and whose compiled code is kept on disk.

Only the most recently used programs stay in memory. Each takes hundreds of memory maps, and Linux
ends a process that has 65,530.
"""

import pickle
import re
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterable
from concurrent.futures import Future
from contextlib import suppress
from contextvars import copy_context
from functools import cache, partial, update_wrapper
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.experimental import serialize_executable
from jax.stages import Compiled as Code, Lowered
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from nbmf_zoo.core.programs import identity, store
from nbmf_zoo.core.programs.host_loops import register_handler, traced_for_cpu
from nbmf_zoo.core.progress import compiling
from nbmf_zoo.core.threads import in_background

MOST_IN_MEMORY = 48
_DEBUGGING = "jax_disable_jit", "jax_debug_nans", "jax_debug_infs"
# A program that calls anything else may refer to objects of this process, and so is not kept.
_KNOWN_CALLS = re.compile(r"nbmf_zoo_loop|lapack_\w+|cpu_\w+_ffi|cu\w+|hip\w+|Sharding")

# The shape of an array, its dtype, and whether that is weak.
_Kind = tuple[tuple[int, ...], Hashable, bool]


class _Loaded(NamedTuple):
    """A program for one kind of arguments, which takes and returns flat lists of arrays.

    Attributes:
        code: The compiled code, which XLA may still be working on.
        results: The structure of the function's result.
        kinds: The shapes and types of that result's leaves.
    """

    code: Future[Code]
    results: PyTreeDef
    kinds: list[_Kind]


_LOADED: OrderedDict[Hashable, _Loaded] = OrderedDict()
# Threads that need the same program wait for one of them to trace it.
_TRACING, _REMEMBERING = threading.RLock(), threading.Lock()
_THIS_THREAD = threading.local()


class Compiled:
    """Decorates a function of JAX trees. Its keyword arguments are compiled in.

    Within other compiled code, on other devices than the default and while JAX is being debugged,
    the function is left to `jax.jit`.
    """

    def __init__(self, function: Callable[..., PyTree]) -> None:
        update_wrapper(self, function)
        self._function = function
        self._jitted = jax.jit(
            lambda static, *trees: function(*trees, **dict(static)), static_argnums=0
        )

    def __call__(self, *arguments: PyTree, **static: Hashable) -> PyTree:
        leaves, structure = jax.tree.flatten(arguments)
        if not _is_plain(leaves):
            return self._jitted(tuple(static.items()), *arguments)
        loaded = self._loaded(leaves, structure, static)
        return loaded.results.unflatten(loaded.code.result()(*leaves))

    def foresee(self, *arguments: PyTree, **static: Hashable) -> PyTree:
        """Begin to compile for arguments like these, and return the shapes of the result at once.

        The arguments may themselves be such shapes. So the programs of a run compile side by side.
        """
        leaves, structure = jax.tree.flatten(arguments)
        if not _is_plain(leaves):
            return self._jitted.eval_shape(tuple(static.items()), *arguments)
        loaded = self._loaded(leaves, structure, static)
        return loaded.results.unflatten(_placeholders(loaded.kinds))

    def _loaded(self, leaves: list, structure: PyTreeDef, static: dict[str, Hashable]) -> _Loaded:
        facts = self._function, tuple(static.items()), structure, tuple(map(_kind_of, leaves))
        key = facts, identity.settings()
        if loaded := _recalled(key):
            return loaded
        with _TRACING:
            if loaded := _recalled(key):
                return loaded
            name = identity.name_by_structure(*facts) if _is_kept_by_structure() else None
            loaded = _read(name) or self._traced(name, leaves, structure, static)
            with _REMEMBERING:
                _LOADED[key] = loaded
                while len(_LOADED) > MOST_IN_MEMORY:
                    _LOADED.popitem(last=False)
            return loaded

    def _traced(
        self, name: str | None, leaves: list, structure: PyTreeDef, static: dict[str, Hashable]
    ) -> _Loaded:
        """Trace the function, and then find its code by its text or begin to compile it."""
        found: list[PyTreeDef] = []

        # JAX's own caches let go of a fresh function, and so of its code.
        def flat(*values: jax.Array) -> list[jax.Array]:
            traced_for_cpu.set(jax.default_backend() == "cpu")
            results = self._function(*structure.unflatten(values), **static)
            found.append(jax.tree.structure(results))
            return jax.tree.leaves(results)

        flat.__name__ = self._function.__name__
        with compiling():
            shapes = _placeholders(map(_kind_of, leaves))
            lowered = copy_context().run(jax.jit(flat).lower, *shapes)
        kinds, text = list(map(_kind_of, lowered.out_info)), lowered.as_text()
        calls = set(re.findall(r"custom_call @\"?([\w.]+)", text))
        results = found[0] if name else None
        if not (store.is_on() and all(map(_KNOWN_CALLS.fullmatch, calls))):
            name = None
        elif not name and (kept := _read(name := identity.name_by_text(lowered))):
            return _Loaded(kept.code, found[0], kinds)
        beside = results, kinds, calls
        return _Loaded(in_background(partial(_compiled, lowered, name, beside)), found[0], kinds)


def forget() -> None:
    """Drop every program from memory. Those on disk stay."""
    with _REMEMBERING:
        _LOADED.clear()


def _recalled(key: Hashable) -> _Loaded | None:
    """Return the program in memory for this key, unless its compilation has failed."""
    with _REMEMBERING:
        loaded = _LOADED.get(key)
        if loaded is None or (loaded.code.done() and loaded.code.exception()):
            return None
        _LOADED.move_to_end(key)
        return loaded


def _is_plain(leaves: list) -> bool:
    """Return whether a call is an ordinary one, with concrete arrays on the first device."""
    device = jax.local_devices()[0]
    if any(getattr(jax.config, name) for name in _DEBUGGING):
        return False
    if jax.process_count() > 1 or not jax.sharding.get_abstract_mesh().empty:
        return False
    return jax.default_device.value in (None, device) and not any(
        isinstance(leaf, jax.core.Tracer) or (isinstance(leaf, jax.Array) and leaf.device != device)
        for leaf in leaves
    )


def _is_kept_by_structure() -> bool:
    # On an accelerator, JAX loads the libraries that a program calls only while it traces.
    return store.is_on() and jax.default_backend() == "cpu"


def _kind_of(leaf: object) -> _Kind:
    kind = leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)
    return kind.shape, kind.dtype, kind.weak_type


def _placeholders(kinds: Iterable[_Kind]) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(shape, dtype, weak_type=weak) for shape, dtype, weak in kinds]


def _note_cache_hit(event: str, **_: object) -> None:
    if event == "/jax/compilation_cache/cache_hits":
        _THIS_THREAD.served = True


jax.monitoring.register_event_listener(_note_cache_hit)


def _compiled(lowered: Lowered, name: str | None, beside: tuple) -> Code:
    """Compile a program, and keep it on disk with the facts `beside` it if it has a name."""
    _THIS_THREAD.served = False
    with compiling():
        code = lowered.compile()
    # Code that was loaded from JAX's own cache can be saved again, but then lacks its functions.
    if name and not _THIS_THREAD.served:
        # A device that cannot save its programs must still run them.
        with suppress(Exception):
            store.write(name, pickle.dumps((*beside, serialize_executable.serialize(code))))
    return code


def _read(name: str | None) -> _Loaded | None:
    """Return the program that is kept under this name, or `None` if it cannot be had."""
    if not name or not (content := store.read(name)):
        return None
    code: Future[Code] = Future()
    try:
        results, kinds, calls, (machine_code, taken, given) = pickle.loads(content)
        register_handler()
        if any(call.startswith("lapack") for call in calls):
            _load_lapack()
        devices = jax.local_devices()[:1]
        code.set_result(
            serialize_executable.deserialize_and_load(
                machine_code, taken, given, execution_devices=devices
            )
        )
    except Exception:
        # Whatever went wrong, compiling again mends it.
        return None
    return _Loaded(code, results, kinds)


@cache
def _load_lapack() -> None:
    """Make JAX link LAPACK, which it does only when it first lowers a call of that library."""
    jax.jit(jnp.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), jnp.float32))
