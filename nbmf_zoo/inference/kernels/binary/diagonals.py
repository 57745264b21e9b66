"""A sweep over a matrix by wrapped diagonals.

The cells of one such diagonal share no row and no column, so none of them reads a count that
another changes, and updating them at once is the same as updating them in turn.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, PyTree, Shaped

Carry = TypeVar("Carry")


def to_diagonals(matrix: Shaped[Array, "rows columns"]) -> Shaped[Array, "long short"]:
    """Return the matrix with one wrapped diagonal in each row.

    Entry (d, i) is the cell at i along the short side and (i + d) mod long along the long side.
    """
    wide = matrix.T if matrix.shape[0] > matrix.shape[1] else matrix
    short, long = wide.shape
    return wide[jnp.arange(short), (jnp.arange(long)[:, None] + jnp.arange(short)) % long]


def from_diagonals(
    diagonals: Shaped[Array, "long short"], shape: tuple[int, ...]
) -> Shaped[Array, "rows columns"]:
    """Undo `to_diagonals` for a matrix of this shape."""
    long, short = diagonals.shape
    across = jnp.arange(short)[:, None]
    wide = diagonals[(jnp.arange(long) - across) % long, across]
    return wide.T if shape[0] > shape[1] else wide


def scan_diagonals(
    update: Callable[[PyTree, PyTree, Carry, Array], tuple[PyTree, PyTree, Carry]],
    by_row: PyTree,
    by_column: PyTree,
    carry: Carry,
) -> tuple[PyTree, PyTree, Carry]:
    """Apply `update(by_row, by_column, carry, d)` to each diagonal `d` in turn.

    Args:
        update: It sees the entries for the diagonal's cells, in the order of `to_diagonals`, and
            returns its first three arguments changed.
        by_row: A tree of arrays, each with an entry for every row.
        by_column: A tree of arrays, each with an entry for every column.
        carry: Whatever else passes from one diagonal to the next.

    Returns:
        `by_row`, `by_column` and `carry` after the last diagonal.
    """
    rows, columns = (len(jax.tree.leaves(side)[0]) for side in (by_row, by_column))
    tall, short, long = rows > columns, min(rows, columns), max(rows, columns)
    # Every diagonal meets the whole short side, and a window that slides along the long side.
    # The `track` is the long side's entries with room at the end for the window to wrap into.
    fixed, sliding = (by_column, by_row) if tall else (by_row, by_column)

    def visit(
        d: Int[Array, ""], state: tuple[PyTree, PyTree, Carry]
    ) -> tuple[PyTree, PyTree, Carry]:
        def write(
            track: Shaped[Array, "length *rest"], window: Shaped[Array, "short *rest"]
        ) -> Shaped[Array, "length *rest"]:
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

    def opened(track: PyTree, d: Int[Array, ""] | int) -> tuple[PyTree, PyTree]:
        """Return the track with the window of diagonal `d`.

        Reading the next window just after this one's write lets XLA update the track in place.
        """
        return track, jax.tree.map(lambda t: lax.dynamic_slice_in_dim(t, d, short), track)

    track = jax.tree.map(lambda s: jnp.concatenate([s, s[:short], s[:1]]), sliding)
    fixed, (track, _), carry = lax.fori_loop(0, long, visit, (fixed, opened(track, 0), carry))
    sliding = jax.tree.map(
        lambda t: jnp.concatenate([t[long : long + short], t[short:long]]), track
    )
    return (sliding, fixed, carry) if tall else (fixed, sliding, carry)
