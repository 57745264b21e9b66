"""A function that is compiled as by `jax.jit`, and whose compiled code is kept on disk.

Every process traces its functions, and finds their code by the traced text. A program that involves
a user's class or function is traced again for each fit, since it may read a global that has been
edited, and it is never written to disk, since it may hold the user's data.
"""

import copyreg
import pickle
import re
import threading
import uuid
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterable
from concurrent.futures import Future
from contextlib import suppress
from contextvars import copy_context
from functools import partial, update_wrapper
from typing import Any, NamedTuple

import jax
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.extend.backend import register_backend_cache
from jax.stages import Compiled as Code, Lowered
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from nbmf_zoo.core.programs import identity, store
from nbmf_zoo.core.programs.host_loops import traced_for_cpu
from nbmf_zoo.core.progress import compiling
from nbmf_zoo.core.threads import in_background

_DEBUGGING = "jax_disable_jit", "jax_debug_nans", "jax_debug_infs"
# A program that calls anything else may refer to Python objects, which its text does not show.
_KNOWN_CALLS = re.compile(r"nbmf_zoo_loop|lapack_\w+|cpu_\w+_ffi|cu\w+|hip\w+|Sharding")

# The shape of an array, its dtype, and whether that is weak.
_Kind = tuple[tuple[int, ...], Hashable, bool]


class _Trace(NamedTuple):
    """What tracing a function has shown, for one kind of arguments.

    Attributes:
        name: The name of its compiled code, which takes and returns flat lists of arrays.
        results: The structure of the function's result.
        kinds: The shapes and types of that result's leaves.
    """

    name: str
    results: PyTreeDef
    kinds: list[_Kind]


class _Recent:
    """A cache of the `most` items that were used last, which `jax.clear_caches` empties."""

    def __init__(self, most: int) -> None:
        self.most, self._lock = most, threading.Lock()
        # Beside each value is whether it outlasts the fit that made it.
        self.items: OrderedDict[Hashable, tuple[Any, bool]] = OrderedDict()
        register_backend_cache(self, "nbmf_zoo")

    def get(self, key: Hashable) -> Any:
        with self._lock:
            if found := self.items.get(key):
                self.items.move_to_end(key)
            return found and found[0]

    def put(self, key: Hashable, value: object, lasts: bool = True) -> None:
        with self._lock:
            self.items[key] = value, lasts
            while len(self.items) > self.most:
                self.items.popitem(last=False)

    def cache_clear(self, spare_lasting: bool = False) -> None:
        with self._lock:
            spared = (item for item in self.items.items() if spare_lasting and item[1][1])
            self.items = OrderedDict(spared)


# Each piece of compiled code takes hundreds of memory maps, and Linux ends a process at 65,530.
_TRACES, _CODE = _Recent(2048), _Recent(48)
# Threads that need the same program wait for one of them to trace it.
_TRACING = threading.RLock()
_THIS_THREAD = threading.local()


class Compiled:
    """Decorates a function of JAX trees. Its keyword arguments are compiled in.

    Within other compiled code, on other devices than the default and while JAX is being debugged,
    the function is left to `jax.jit`.
    """

    def __init__(self, function: Callable[..., PyTree]) -> None:
        update_wrapper(self, function)
        self._function = function

    def __call__(self, *arguments: PyTree, **static: Hashable) -> PyTree:
        leaves, structure = jax.tree.flatten(arguments)
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            return jax.jit(lambda *trees: self._function(*trees, **static))(*arguments)
        if not _is_plain(leaves):
            return self.jitted(*arguments, **static)(*arguments)
        trace, code = self._loaded(leaves, structure, static)
        return trace.results.unflatten(code.result()(*leaves))

    def foresee(self, *arguments: PyTree, **static: Hashable) -> PyTree:
        """Begin to compile for arguments like these, and return the shapes of the result at once.

        The arguments may themselves be such shapes. So the programs of a run compile side by side.
        """
        leaves, structure = jax.tree.flatten(arguments)
        if not _is_plain(leaves):
            return self.jitted(*arguments, **static).eval_shape(*arguments)
        trace, _ = self._loaded(leaves, structure, static)
        return trace.results.unflatten(_placeholders(trace.kinds))

    def jitted(self, *arguments: PyTree, **static: Hashable) -> Any:
        """Return a `jax.jit` of the function that serves only arguments like these.

        It counts as one of the programs in memory, and JAX frees its code once it is dropped.
        """
        leaves, structure = jax.tree.flatten(arguments)
        facts = self._function, tuple(static.items()), structure
        places = frozenset(leaf.sharding for leaf in leaves if isinstance(leaf, jax.Array))
        key = facts, tuple(map(kind_of, leaves)), places
        if not (jitted := _CODE.get(key)):
            jitted = jax.jit(lambda *trees: self._function(*trees, **static))
            _CODE.put(key, jitted, identity.is_own(facts))
        return jitted

    def _loaded(
        self, leaves: list, structure: PyTreeDef, static: dict[str, Hashable]
    ) -> tuple[_Trace, Future[Code]]:
        """Return the trace for these arguments, and its code, which XLA may still be working on."""
        facts = self._function, tuple(static.items()), structure
        key = facts, tuple(map(kind_of, leaves)), identity.settings()
        if (trace := _TRACES.get(key)) and (code := _in_memory(trace.name)):
            return trace, code
        with _TRACING:
            is_own, trace = identity.is_own(facts), _TRACES.get(key)
            code = trace and _in_memory(trace.name)
            if trace and is_own and not code:
                code = _on_disk(trace.name)
            if not code:
                trace, code = self._traced(leaves, structure, static, is_own)
            _TRACES.put(key, trace, is_own)
            _CODE.put(trace.name, code)
            return trace, code

    def _traced(
        self, leaves: list, structure: PyTreeDef, static: dict[str, Hashable], is_own: bool
    ) -> tuple[_Trace, Future[Code]]:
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
            shapes = _placeholders(map(kind_of, leaves))
            traced = copy_context().run(jax.jit(flat).trace, *shapes)
            text = (lowered := traced.lower()).as_text()
        is_whole = all(map(_KNOWN_CALLS.fullmatch, re.findall(r"custom_call @\"?([\w.]+)", text)))
        name = identity.name_of(text, traced.jaxpr) if is_whole else uuid.uuid4().hex
        is_kept = is_own and is_whole and store.is_on()
        code = _in_memory(name) or (is_kept and _on_disk(name))
        code = code or in_background(partial(_compiled, lowered, name if is_kept else None))
        return _Trace(name, found[0], list(map(kind_of, lowered.out_info))), code


def forget() -> None:
    """Drop every program from memory. Those on disk stay."""
    _TRACES.cache_clear()
    _CODE.cache_clear()


def retrace_users_code() -> None:
    """Have each program that involves a user's class or function traced again when next called."""
    _TRACES.cache_clear(spare_lasting=True)
    _CODE.cache_clear(spare_lasting=True)


def _is_plain(leaves: list) -> bool:
    """Return whether a call is an ordinary one, with all its arrays on the first device."""
    device = jax.local_devices()[0]
    if any(getattr(jax.config, name) for name in _DEBUGGING):
        return False
    if jax.process_count() > 1 or not jax.sharding.get_abstract_mesh().empty:
        return False
    return jax.default_device.value in (None, device) and not any(
        isinstance(leaf, jax.Array) and leaf.device != device for leaf in leaves
    )


def kind_of(leaf: object) -> _Kind:
    """Return what a compiled program knows of one of its arguments."""
    kind = leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)
    return kind.shape, kind.dtype, kind.weak_type


def _placeholders(kinds: Iterable[_Kind]) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(shape, dtype, weak_type=weak) for shape, dtype, weak in kinds]


def _note_cache_hit(event: str, **_: object) -> None:
    if event == "/jax/compilation_cache/cache_hits":
        _THIS_THREAD.served = True


jax.monitoring.register_event_listener(_note_cache_hit)


def _usual_layout() -> object:
    return getattr(jax.typeof(0.0), "layout", None)


# JAX 0.12 compares this object by identity, and a pickle would copy it. The results of a program
# from disk could then not be carried by a loop.
if _usual_layout() is not None:
    copyreg.pickle(type(_usual_layout()), lambda _: (_usual_layout, ()))


def _compiled(lowered: Lowered, name: str | None) -> Code:
    """Compile a program, and keep it on disk if it is given a name."""
    _THIS_THREAD.served = False
    with compiling():
        code = lowered.compile()
    # Code that was loaded from JAX's own cache can be saved again, but then lacks its functions.
    if name and not _THIS_THREAD.served:
        # A device that cannot save its programs must still run them.
        with suppress(Exception):
            store.write(name, pickle.dumps(serialize(code)))
    return code


def _in_memory(name: str) -> Future[Code] | None:
    """Return the code of this name that is in memory, unless its compilation has failed."""
    code = _CODE.get(name)
    return None if code and code.done() and code.exception() else code


def _on_disk(name: str) -> Future[Code] | None:
    """Return the code that is kept under this name, or `None` if it cannot be had."""
    if not (store.is_on() and (content := store.read(name))):
        return None
    code: Future[Code] = Future()
    try:
        (machine_code, taken, given), devices = pickle.loads(content), jax.local_devices()[:1]
        code.set_result(deserialize_and_load(machine_code, taken, given, execution_devices=devices))
    except Exception:
        # Whatever went wrong, compiling again mends it.
        return None
    return code
