"""The sizes to which arrays are padded, so that data of about one size shares compiled code."""

import math

# A matrix with no side above this is small: its fit takes about as long as compiling does.
_SMALL_SIDE = 128
_SHORTEST_SIDE, _SHORTEST_LIST, _SHORT_LIST = 4, 64, 8192
# Above these many cells or components, the sweeps of spare components cost more than compiling.
_MOST_CELLS_TO_PAD_RANK, _LARGEST_PADDED_RANK = 200_000, 16


def is_small(shape: tuple[int, ...]) -> bool:
    return max(shape) <= _SMALL_SIDE


def padded_shape(shape: tuple[int, ...], brief: bool) -> tuple[int, ...]:
    """Return the shape to which a matrix is padded, for a run that is `brief` or may be long.

    A small matrix's sides grow to powers of two for a brief run, and else by less than 16. Those of
    a larger one grow by at most 6%, and from 256 on by at most 3%.
    """

    def padded(size: int) -> int:
        power = 2 ** (size - 1).bit_length()
        if is_small(shape):
            step = max(_SHORTEST_SIDE, power if brief else min(power, 16))
        else:
            step = max(1, power // (32 if size <= 256 else 64))
        return -(-size // step) * step

    return tuple(map(padded, shape))


def padded_rank(rank: int, cells: float) -> int | None:
    """Return the rank whose programs a short fit shares, 4, 8 or 16, or else `None`."""
    if cells > _MOST_CELLS_TO_PAD_RANK or rank > _LARGEST_PADDED_RANK:
        return None
    return max(_SHORTEST_SIDE, 2 ** (rank - 1).bit_length())


def padded_length(size: int, steps: int = 32) -> int:
    """Return the length to which a list of `size` cells is padded, which is a multiple of 64.

    The length is a multiple of the next power of two divided by `steps`. So by default a long list
    grows by at most 6%, and with 4 steps by at most half. With 0 the length is a power of four. A
    short list grows to a power of two, so that random parts of small data share their programs.
    """
    if not steps:
        return 4 ** math.ceil((max(int(size), _SHORTEST_LIST) - 1).bit_length() / 2)
    power = 2 ** int(size).bit_length()
    step = max(_SHORTEST_LIST, power if power <= _SHORT_LIST else power // steps)
    return max(1, -(-int(size) // step)) * step
