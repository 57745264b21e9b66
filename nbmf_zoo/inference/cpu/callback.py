"""Calling a Numba sweep from inside compiled JAX code, on a CPU only."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree, Shaped, UInt32

from nbmf_zoo.core.programs.host_loops import call_on_host, traced_for_cpu

BACKENDS = ("jax", "numba")
# The number of float32 values in one vector register.
LANES = 8

Result = TypeVar("Result")


def on_backend(backend: str, *, numba: Callable[[], Result], jax: Callable[[], Result]) -> Result:
    """Return the result of the implementation that `backend` names.

    `"auto"` takes `numba` when the program is compiled for a CPU, and `jax` for any other device.
    Both may then be traced, so their results must have the same shapes and dtypes.
    """
    if backend == "auto" and traced_for_cpu.get():
        return numba()
    if backend == "auto":
        return lax.platform_dependent(cpu=numba, default=jax)
    return numba() if backend == "numba" else jax()


def call_in_place(module: str, function: str, changed: PyTree, *read: ArrayLike) -> PyTree:
    """Run the Numba loop `function(*changed, *read)`, and return `changed` as the loop leaves it.

    The loops are written for 32 bits, so wider arrays are narrowed to float32 or int32 on the way
    in. The results get their own dtypes back.

    Args:
        module: The full name of the loop's module. The loop is named, not passed, so that Numba is
            imported only when it is needed.
        function: The loop's name in that module.
        changed: A tree of the arrays that the loop writes to. Its leaves are the first arguments.
        *read: The remaining arguments, which the loop must not change.
    """
    leaves, structure = jax.tree.flatten(changed)
    narrow = [_narrowed(jnp.asarray(value)) for value in (*leaves, *read)]
    results = call_on_host(module, function, narrow, len(leaves))
    widened = [result.astype(leaf.dtype) for result, leaf in zip(results, leaves, strict=True)]
    return jax.tree.unflatten(structure, widened)


def call(
    module: str, function: str, shapes: list[tuple[int, ...]], *read: ArrayLike
) -> list[Array]:
    """Run the Numba loop `function(*results, *read)` on zeros of these shapes, and return them."""
    return call_in_place(module, function, [jnp.zeros(shape) for shape in shapes], *read)


def in_lanes(
    values: Shaped[Array, "*batch k"], filler: float = 0
) -> Shaped[Array, "*batch padded"]:
    """Return the values with their last axis padded by `filler` to a multiple of `LANES`."""
    widths = [(0, 0)] * (values.ndim - 1) + [(0, -values.shape[-1] % LANES)]
    return jnp.pad(values, widths, constant_values=filler)


def as_vectors(
    values: Shaped[Array, "*batch k"], filler: float = 0
) -> Shaped[Array, "vectors lanes"]:
    """Return the values padded by `in_lanes`, as a matrix with `LANES` columns."""
    return in_lanes(values, filler).reshape(-1, LANES)


def sweep_seeds(key: PRNGKeyArray, begin: ArrayLike, end: ArrayLike) -> UInt32[Array, "4"]:
    """Return the `seeds` that a Numba loop takes: two random words, then `begin` and `end`.

    The loop makes the sweeps numbered from `begin` up to `end`, each with `splitmix.open_stream`.
    """
    return jnp.append(jax.random.bits(key, (2,), jnp.uint32), jnp.array([begin, end], jnp.uint32))


def _narrowed(value: Array) -> Array:
    if value.dtype.itemsize <= 4:
        return value
    return value.astype(jnp.float32 if value.dtype.kind == "f" else jnp.int32)
