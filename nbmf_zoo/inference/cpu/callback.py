"""Calling a Numba sweep from inside compiled JAX code, on a CPU only."""

from collections.abc import Callable
from importlib import import_module
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

try:
    from jax.experimental.buffer_callback import buffer_callback
except ImportError:
    # It spares the copies, but JAX plans to replace it.
    buffer_callback = None  # type: ignore[assignment]

BACKENDS = ("jax", "numba")
# The float32 values in one vector register.
LANES = 8


def on_backend(backend: str, *, numba: Callable[[], Any], jax: Callable[[], Any]) -> Any:
    """Take the implementation that `backend` names; for `"auto"`, Numba on a CPU."""
    if backend == "auto":
        return lax.platform_dependent(cpu=numba, default=jax)
    return numba() if backend == "numba" else jax()


def call_in_place(module: str, function: str, changed: Any, *read: Any) -> Any:
    """Run `function(*changed, *read)`, and return `changed` as it leaves them.

    The function is named, not passed, so that Numba is imported only when it is needed. Floats
    cross as float32, for which the loops are written.
    """
    compiled = getattr(import_module(module), function)
    leaves, structure = jax.tree.flatten(changed)
    narrow = [_narrowed(jnp.asarray(value)) for value in (*leaves, *read)]
    shapes = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in narrow[: len(leaves)]]

    def on_buffers(_: Any, results: list[Any], *arguments: Any) -> None:
        compiled(*map(np.ascontiguousarray, (*results, *arguments[len(results) :])))

    def on_copies(*arguments: Array) -> list[np.ndarray]:
        results = [np.array(value, order="C") for value in arguments[: len(shapes)]]
        on_buffers(None, results, *arguments)
        return results

    if buffer_callback is None:
        results = jax.pure_callback(on_copies, shapes, *narrow, vmap_method="sequential")
    else:
        same = {i: i for i in range(len(shapes))}
        results = buffer_callback(
            on_buffers, shapes, vmap_method="sequential", input_output_aliases=same
        )(*narrow)
    widened = [result.astype(leaf.dtype) for result, leaf in zip(results, leaves, strict=True)]
    return jax.tree.unflatten(structure, widened)


def call(module: str, function: str, shapes: list[tuple[int, ...]], *read: Any) -> list[Array]:
    """Run `function(*results, *read)`, which fills in zeroed results of these shapes."""
    return call_in_place(module, function, [jnp.zeros(shape) for shape in shapes], *read)


def in_lanes(values: Array, filler: float = 0) -> Array:
    """With the last axis filled up to a multiple of `LANES`."""
    widths = [(0, 0)] * (values.ndim - 1) + [(0, -values.shape[-1] % LANES)]
    return jnp.pad(values, widths, constant_values=filler)


def as_vectors(values: Array, filler: float = 0) -> Array:
    """The same, with a vector in each row."""
    return in_lanes(values, filler).reshape(-1, LANES)


def sweep_seeds(key: PRNGKeyArray, begin: Any, end: Any) -> Array:
    """Two words of seed and the range of sweeps, as `_streams.open_stream` takes them."""
    return jnp.append(jax.random.bits(key, (2,), jnp.uint32), jnp.array([begin, end], jnp.uint32))


def _narrowed(value: Array) -> Array:
    if value.dtype.itemsize <= 4:
        return value
    return value.astype(jnp.float32 if value.dtype.kind == "f" else jnp.int32)
