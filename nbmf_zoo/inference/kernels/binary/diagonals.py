"""A sweep over a matrix by wrapped diagonals.

The cells of one such diagonal share no row and no column, so none of them reads a count that
another changes, and updating them at once is the same as updating them in turn.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Shaped


def to_diagonals(matrix: Shaped[Array, "rows columns"]) -> Shaped[Array, "long short"]:
    """Entry (d, i) is the cell at i on the short side and (i + d) mod long on the long side."""
    wide = matrix.T if matrix.shape[0] > matrix.shape[1] else matrix
    short, long = wide.shape
    return wide[jnp.arange(short), (jnp.arange(long)[:, None] + jnp.arange(short)) % long]


def from_diagonals(
    diagonals: Shaped[Array, "long short"], shape: tuple[int, ...]
) -> Shaped[Array, "rows columns"]:
    long, short = diagonals.shape
    across = jnp.arange(short)[:, None]
    wide = diagonals[(jnp.arange(long) - across) % long, across]
    return wide.T if shape[0] > shape[1] else wide


def scan_diagonals(
    update: Callable[[Any, Any, Any, Array], tuple[Any, Any, Any]],
    by_row: Any,
    by_column: Any,
    carry: Any,
) -> tuple[Any, Any, Any]:
    """Apply `update(by_row, by_column, carry, d)` to each diagonal `d` in turn.

    `by_row` and `by_column` are trees of arrays with an entry per row and per column. `update` sees
    those of the diagonal's cells, in the order of `to_diagonals`, and returns its first three
    arguments changed.
    """
    rows, columns = (len(jax.tree.leaves(side)[0]) for side in (by_row, by_column))
    tall, short, long = rows > columns, min(rows, columns), max(rows, columns)
    fixed, sliding = (by_column, by_row) if tall else (by_row, by_column)

    def visit(d: Array, state: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        def write(track: Array, window: Array) -> Array:
            track = lax.dynamic_update_slice_in_dim(track, window, d, 0)
            # The entry that leaves the window is copied to where the wrapped diagonals meet it
            # again, so that the window is always one slice and nothing is scattered.
            return track.at[long + jnp.minimum(d, short)].set(track[d])

        fixed, (track, window), carry = state
        if tall:
            window, fixed, carry = update(window, fixed, carry, d)
        else:
            fixed, window, carry = update(fixed, window, carry, d)
        return fixed, opened(jax.tree.map(write, track, window), d + 1), carry

    def opened(track: Any, d: Array | int) -> tuple[Any, Any]:
        """Reading the next window after this one's write lets XLA update the track in place."""
        return track, jax.tree.map(lambda t: lax.dynamic_slice_in_dim(t, d, short), track)

    track = jax.tree.map(lambda s: jnp.concatenate([s, s[:short], s[:1]]), sliding)
    fixed, (track, _), carry = lax.fori_loop(0, long, visit, (fixed, opened(track, 0), carry))
    sliding = jax.tree.map(
        lambda t: jnp.concatenate([t[long : long + short], t[short:long]]), track
    )
    return (sliding, fixed, carry) if tall else (fixed, sliding, carry)
