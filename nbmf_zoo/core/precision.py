"""Matrix products in full precision, which accelerators do not give by default."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array


def in_full_precision(function: Callable) -> Callable:
    """Every product that it traces, NumPyro's and a user's too, is then like `matmul`."""

    @wraps(function)
    def within(*arguments: Any, **keywords: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return function(*arguments, **keywords)

    return within


def matmul(left: Array, right: Array) -> Array:
    """A matrix product in full precision, which accelerators do not give by default."""
    return jnp.matmul(left, right, precision="highest")
