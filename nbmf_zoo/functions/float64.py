"""Running a user's function in float64, when it may also have been run in float32."""

import gc
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import jax
from jaxtyping import Array

from nbmf_zoo.core.programs.program import forget
from nbmf_zoo.functions.traces import log_term, somewhere


@contextmanager
def in_float64(program: Callable[[], object]) -> Iterator[None]:
    """Turn on float64 for a user's function, which may have NumPy arrays of its own.

    While any compiled code holds JAX's copy of such an array, JAX hands out that copy in the other
    precision too, and then fails. So that code is dropped on the way in, and again on the way out,
    whether or not the block raises.
    """
    try:
        with jax.enable_x64():
            _drop_stale_arrays(program)
            yield
    finally:
        _drop_stale_arrays(program)


def _drop_stale_arrays(program: Callable[[], object]) -> None:
    """Free JAX's copies of the function's arrays, if they are not in the present precision."""
    if _has_stale_arrays(program):
        # Garbage may be all that holds the copies, and collecting it spares the compiled code.
        gc.collect()
        if _has_stale_arrays(program):
            forget()
            jax.clear_caches()
            gc.collect()


def _has_stale_arrays(program: Callable[[], object]) -> bool:
    """Return whether tracing the function meets an array that is in the other precision."""

    def terms() -> list[Array] | None:
        # Errors are caught inside the traced function, since a trace that fails holds its arrays
        # for good. A stale array of indices raises a TypeError. Any other error is the function's
        # own fault, and will show when it is run in earnest.
        try:
            return [log_term(site) for site in somewhere(program, None).values()]
        except Exception as error:
            return None if isinstance(error, TypeError) else []

    with warnings.catch_warnings(action="ignore"):
        trace, result = jax.make_jaxpr(terms, return_shape=True)()
    other = ("float32", "int32") if jax.enable_x64.value else ("float64", "int64")
    arrays = (array for array in trace.consts if not isinstance(array, jax.Array))
    return result is None or any(array.dtype.name in other for array in arrays)
