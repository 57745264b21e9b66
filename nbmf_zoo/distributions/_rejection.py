"""Draws a whole array by a method whose entries each take a random number of rounds.

Looping over the array until its last entry is done would repeat nearly all the work many times. So
the entries are dealt into queues, called lanes. Each round makes one try for the entry at the head
of every lane, and a lane moves on to its next entry when its head is done.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from nbmf_zoo.distributions._threefry import counted_uniforms, words_of

_FEWEST_LANES = 64
_LONGEST_QUEUE = 24


def by_rejection(
    key: PRNGKeyArray, propose: Callable[..., Array], uniforms: int, *parameters: Array
) -> Array:
    """Return, for each entry of the parameters, the first proposal that is accepted.

    Args:
        key: A JAX random key.
        propose: `propose(drawn, *parameters)` returns a candidate for each lane, or positive
            infinity to reject. `drawn` holds numbers in [0, 1), as `uniforms` × lanes.
        uniforms: How many uniform numbers one try needs.
        *parameters: Arrays of one shape and one floating type, which the result has too.
    """

    def attempt(drawn: Array, _: tuple, *waiting: Array) -> tuple[tuple, Array, Array]:
        tries = propose(drawn, *waiting)
        return (), tries, tries != jnp.inf

    return in_lanes(key, attempt, uniforms, (), parameters)


def in_lanes(
    key: PRNGKeyArray,
    attempt: Callable[..., tuple[tuple, Array, Array]],
    uniforms: int,
    fresh: tuple[float, ...],
    parameters: Sequence[Array],
) -> Array:
    """Return each entry's value from a method that carries its progress from round to round.

    Args:
        key: A JAX random key.
        attempt: `attempt(drawn, progress, *parameters)` makes one round in every lane, and returns
            `(progress, value, done)`. `drawn` holds numbers in [0, 1), as `uniforms` × lanes. A
            value of positive infinity is never done.
        uniforms: How many uniform numbers one round needs.
        fresh: The progress with which each entry starts.
        parameters: Arrays of one shape and one floating type, which the result has too.
    """
    shape, size, dtype = parameters[0].shape, parameters[0].size, parameters[0].dtype
    if size == 0:
        return parameters[0]
    lanes, flat = _lanes(size), [parameter.ravel() for parameter in parameters]
    words = words_of(key)

    def inputs(heads: Array, number: Array) -> tuple[Any, ...]:
        # These are made a round ahead. Otherwise XLA makes them again for each use, unvectorised.
        drawn = counted_uniforms(words, number, (uniforms, lanes), dtype)
        return heads, number, drawn, [parameter.at[heads].get(mode="clip") for parameter in flat]

    def serve(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        results, progress, heads, number, drawn, waiting = carry
        progress, values, done = attempt(drawn, progress, *waiting)
        results = results.at[heads].set(values, mode="drop", unique_indices=True)
        # XLA may compute a try once for `values` and again for `done`, with other rounding. On the
        # border of acceptance the two can then differ, so the stored value has the last word.
        done &= results.at[heads].get(mode="clip") != jnp.inf
        progress = tuple(jnp.where(done, *pair) for pair in zip(fresh, progress, strict=True))
        heads = jnp.where((heads < size) & done, heads + lanes, heads)
        return results, progress, *inputs(heads, number + 1)

    progress = tuple(jnp.full(lanes, value, dtype) for value in fresh)
    start: Any = (jnp.zeros(size, dtype), progress, *inputs(jnp.arange(lanes), jnp.uint32(0)))
    return lax.while_loop(lambda carry: carry[2].min() < size, serve, start)[0].reshape(shape)


def _lanes(size: int) -> int:
    """Return the number of lanes for an array of this size.

    A CPU pays for lanes that end early and stand idle, so it gets few. An accelerator pays by the
    round, so it gets many.
    """
    if jax.default_backend() == "cpu":
        return min(size, _FEWEST_LANES * math.ceil(1.5 * math.sqrt(size) / _FEWEST_LANES))
    return min(size, max(2048, -(-size // _LONGEST_QUEUE)))


def standard_normal(uniform: Array) -> Array:
    """Return the standard normal draw that a uniform number in [0, 1) gives by inversion."""
    return 2**0.5 * lax.erf_inv(2 * uniform - 1 + jnp.finfo(uniform.dtype).eps)
