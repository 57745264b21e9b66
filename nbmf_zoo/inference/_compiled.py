"""Calling a Numba sweep from inside compiled JAX code, on a CPU only."""

from collections.abc import Callable
from importlib import import_module
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

BACKENDS = ("jax", "numba")
# The float32 values in one vector register.
LANES = 8


def on_backend(backend: str, *, numba: Callable[[], Any], jax: Callable[[], Any]) -> Any:
    """Take the implementation that `backend` names; for `"auto"`, Numba on a CPU."""
    if backend == "auto":
        return lax.platform_dependent(cpu=numba, default=jax)
    return numba() if backend == "numba" else jax()


def call_in_place(module: str, function: str, changed: Any, *read: Any) -> Any:
    """Run `function(*changed, *read)` on copies of `changed`, and return those copies.

    The function is named, not passed, so that Numba is imported only when it is needed. Floats
    cross as float32: the callback runs outside any local `enable_x64` and cannot return more.
    """
    compiled = getattr(import_module(module), function)
    leaves, structure = jax.tree.flatten(changed)

    def callback(changed: list[Array], read: list[Array]) -> list[np.ndarray]:
        copies = [np.array(value, order="C") for value in changed]
        compiled(*copies, *map(np.ascontiguousarray, read))
        return copies

    narrow = [_narrowed(leaf) for leaf in leaves]
    results = jax.pure_callback(
        callback,
        [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in narrow],
        narrow,
        [_narrowed(jnp.asarray(value)) for value in read],
        vmap_method="sequential",
    )
    widened = [result.astype(leaf.dtype) for result, leaf in zip(results, leaves, strict=True)]
    return jax.tree.unflatten(structure, widened)


def call(module: str, function: str, shapes: list[tuple[int, ...]], *read: Any) -> list[Array]:
    """Run `function(*results, *read)`, which fills in zeroed float32 results of these shapes."""
    compiled = getattr(import_module(module), function)

    def callback(read: list[Array]) -> list[np.ndarray]:
        results = [np.zeros(shape, np.float32) for shape in shapes]
        compiled(*results, *map(np.ascontiguousarray, read))
        return results

    results = jax.pure_callback(
        callback,
        [jax.ShapeDtypeStruct(shape, jnp.float32) for shape in shapes],
        [_narrowed(jnp.asarray(value)) for value in read],
        vmap_method="sequential",
    )
    return [result.astype(float) for result in results]


def sweep_seeds(key: PRNGKeyArray, begin: Any, end: Any) -> Array:
    """Two words of seed and the range of sweeps, as `_streams.open_stream` takes them."""
    return jnp.append(jax.random.bits(key, (2,), jnp.uint32), jnp.array([begin, end], jnp.uint32))


def _narrowed(value: Array) -> Array:
    if value.dtype.itemsize <= 4:
        return value
    return value.astype(jnp.float32 if value.dtype.kind == "f" else jnp.int32)
