"""Matrix products in full precision, which accelerators do not give by default."""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def in_full_precision(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Decorate a function so that every matrix product that it traces is in full precision.

    This reaches the products that cannot be written with `matmul`: NumPyro's, and those in a user's
    model or kernel.
    """

    @wraps(function)
    def within(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        with jax.default_matmul_precision("highest"):
            return function(*arguments, **keywords)

    return within


def matmul(left: Array, right: Array) -> Array:
    """Return `left @ right` in full precision, whatever JAX's default for the device is."""
    return jnp.matmul(left, right, precision="highest")
