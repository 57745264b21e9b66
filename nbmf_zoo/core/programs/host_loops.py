"""Calling a function of NumPy arrays from compiled CPU code, in a way that can be kept on disk.

JAX's own callbacks refer to objects of one process. Here the program holds only the function's name
and its arrays' shapes, and one handler, registered through XLA's foreign function interface, finds
the function when it is first called. The structures below are those of XLA's `c_api.h`, whose
fields keep their places from one version to the next.
"""

import ctypes
import json
import math
import traceback
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from ctypes import POINTER, Structure, c_char_p, c_int, c_int64, c_size_t, c_uint32, c_void_p
from functools import cache, lru_cache, partial
from importlib import import_module
from types import ModuleType
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from nbmf_zoo.core.progress import compiling

# Whether the code that is being traced is known to be for a CPU, and for no other device.
traced_for_cpu = ContextVar("traced_for_cpu", default=False)

_TARGET = "nbmf_zoo_loop"
# The oldest version of the interface that any supported JAX has. Later ones accept it.
_VERSION = 0, 3
_METADATA_EXTENSION, _INTERNAL_ERROR = 1, 13
_HEAD: list[Any] = [("size", c_size_t), ("extension", c_void_p)]


class _Version(Structure):
    _fields_ = (*_HEAD, ("major", c_int), ("minor", c_int))


class _Metadata(Structure):
    _fields_ = ("size", c_size_t), ("version", _Version), ("traits", c_uint32)


class _Extension(Structure):
    _fields_ = (
        ("size", c_size_t),
        ("kind", c_int),
        ("next", c_void_p),
        ("metadata", POINTER(_Metadata)),
    )


class _Error(Structure):
    _fields_ = (*_HEAD, ("message", c_char_p), ("code", c_int))


class _Api(Structure):
    _fields_ = (
        *_HEAD,
        ("version", _Version),
        ("internal", c_void_p),
        ("create_error", ctypes.CFUNCTYPE(c_void_p, POINTER(_Error))),
    )


class _Buffer(Structure):
    _fields_ = (*_HEAD, ("dtype", c_int), ("data", c_void_p))


class _Buffers(Structure):
    _fields_ = (
        *_HEAD,
        ("count", c_int64),
        ("kinds", c_void_p),
        ("items", POINTER(POINTER(_Buffer))),
    )


class _Text(Structure):
    _fields_ = ("start", c_void_p), ("length", c_size_t)


class _Attributes(Structure):
    _fields_ = (
        *_HEAD,
        ("count", c_int64),
        ("kinds", c_void_p),
        ("names", c_void_p),
        ("items", POINTER(POINTER(_Text))),
    )


class _Frame(Structure):
    _fields_ = (
        *_HEAD,
        ("api", POINTER(_Api)),
        ("context", c_void_p),
        ("stage", c_int),
        ("arguments", _Buffers),
        ("results", _Buffers),
        ("attributes", _Attributes),
    )


def call_on_host(module: str, function: str, arrays: Sequence[Array], changed: int) -> list[Array]:
    """Call `function(*arrays)` of a module, and return the first `changed` of the arrays.

    The function gets NumPy views of XLA's own buffers, and must not change the others.
    """
    _register_handler()
    kinds = [(array.shape, array.dtype.name) for array in arrays]
    results = [jax.ShapeDtypeStruct(*kind) for kind in kinds[:changed]]
    same = {i: i for i in range(changed)}
    call = jax.ffi.ffi_call(_TARGET, results, vmap_method="sequential", input_output_aliases=same)
    return list(call(*arrays, call=json.dumps([module, function, kinds])))


@cache
def _register_handler() -> None:
    """Tell XLA of the handler. That must be done before a program that calls it is loaded."""
    jax.ffi.register_ffi_target(_TARGET, jax.ffi.pycapsule(_handle), platform="cpu")


@ctypes.CFUNCTYPE(c_void_p, POINTER(_Frame))
def _handle(pointer: "ctypes._Pointer[_Frame]") -> int | None:
    """Answer one call from XLA. The result is `None`, or an error for XLA to raise."""
    frame = pointer[0]
    try:
        if frame.extension:
            extension = _Extension.from_address(frame.extension)
            if extension.kind == _METADATA_EXTENSION:
                metadata = extension.metadata[0]
                (metadata.version.major, metadata.version.minor), metadata.traits = _VERSION, 0
                return None
        text, arguments = frame.attributes.items[0][0], frame.arguments
        # Each result shares the buffer of its argument.
        addresses = tuple([item[0].data for item in arguments.items[: arguments.count]])
        _bound(ctypes.string_at(text.start, text.length), addresses)()
    except BaseException:
        error = _Error(
            ctypes.sizeof(_Error), None, traceback.format_exc().encode(), _INTERNAL_ERROR
        )
        return frame.api[0].create_error(error)
    return None


@lru_cache(maxsize=256)
def _bound(call: bytes, addresses: tuple[int | None, ...]) -> Callable[[], object]:
    """Return the function with views of these addresses. A loop in XLA reuses its buffers."""
    module, name, kinds = json.loads(call)
    views = [_view(address, *kind) for address, kind in zip(addresses, kinds, strict=True)]
    return partial(_run, import_module(module), name, views)


def _run(module: ModuleType, name: str, views: list[np.ndarray]) -> None:
    function = getattr(module, name)
    if getattr(function, "overloads", True):
        function(*views)
    else:
        # Numba has yet to load or compile this function.
        with compiling():
            function(*views)


def _view(address: int | None, shape: list[int], dtype: str) -> np.ndarray:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if not size:
        return np.empty(shape, dtype)
    memory: Any = (ctypes.c_char * size).from_address(address or 0)
    return np.frombuffer(memory, dtype).reshape(shape)
