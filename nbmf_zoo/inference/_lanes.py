"""For Numba loops: arithmetic on float32 rows whose length is a multiple of `LANES`.

For rows of a few dozen entries, the checks and remainders around a loop that the compiler
vectorises by itself cost more than the arithmetic.
"""

from functools import partial, reduce
from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from nbmf_zoo.inference._compiled import LANES
from nbmf_zoo.inference._vectors import FLOATS, INDEX, INDICES, ZEROS, repeated, row_of, suits

_FUSED = ("contract",)


def _total(builder: Any, vector: Any) -> Any:
    for half in (4, 2, 1):
        order = INDICES([k ^ half for k in range(LANES)])
        vector = builder.fadd(vector, builder.shuffle_vector(vector, vector, order))
    return builder.extract_element(vector, INDEX(0))


@intrinsic(prefer_literal=True)
def share_counts(
    typing: Any, width: Any, row: Any, words: Any, cells: Any, into: Any, i: Any, totals: Any
) -> Any:
    """For each of some `cells`, which are their columns j and their counts, take the ratio of the
    count to `row[0] @ words[j]`. Add `ratio * words[j]` to `into[i]`; or, if `i` is `None`,
    `ratio * row[0]` to `into[j]`. Unless `totals` is `None`, it gets those products.

    The `width` must be a constant, so that the row and its sums can stay in registers.
    """

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def places(kind: Any, matrix: Any, index: Any) -> list[Any]:
            first = row_of(context, builder, kind, matrix, index)[0]
            return [builder.gep(first, [INDEX(k)]) for k in range(width.literal_value // LANES)]

        def load(pointers: list[Any]) -> list[Any]:
            return [builder.load(pointer, align=4) for pointer in pointers]

        def add(pointers: list[Any], vectors: list[Any], scale: Any) -> None:
            for pointer, old, vector in zip(pointers, load(pointers), vectors, strict=True):
                term = builder.fmul(scale, vector, flags=_FUSED)
                builder.store(builder.fadd(old, term, flags=_FUSED), pointer, align=4)

        columns, counts = (
            context.make_array(kind)(context, builder, value)
            for kind, value in zip(cells, cgutils.unpack_tuple(builder, arguments[3]), strict=True)
        )
        own, by_row = load(places(row, arguments[1], INDEX(0))), i != types.none
        sums = [cgutils.alloca_once_value(builder, ZEROS) for _ in own]
        with cgutils.for_range(builder, columns.nitems) as loop:
            j, count = (builder.load(builder.gep(a.data, [loop.index])) for a in (columns, counts))
            word = load(places(words, arguments[2], j))
            terms = (builder.fmul(a, b, flags=_FUSED) for a, b in zip(own, word, strict=True))
            total = _total(builder, reduce(partial(builder.fadd, flags=_FUSED), terms))
            ratio = repeated(builder, builder.fdiv(count, total))
            if totals != types.none:
                found = context.make_array(totals)(context, builder, arguments[6])
                builder.store(total, builder.gep(found.data, [loop.index]))
            add(*((sums, word) if by_row else (places(into, arguments[4], j), own)), ratio)
        if by_row:
            add(places(into, *arguments[4:6]), load(sums), FLOATS([1.0] * LANES))
        return context.get_dummy_value()

    fits = isinstance(width, types.IntegerLiteral) and suits(row, words, into)
    return (types.void(width, row, words, cells, into, i, totals), build) if fits else None


@intrinsic
def smoothed_products(
    typing: Any, into: Any, left: Any, i: Any, right: Any, j: Any, smoothing: Any, omitted: Any
) -> Any:
    """`into[0] = left[i] * (right[j] + smoothing)`, but 0 at `omitted`. Returns the sum, and leaves
    that of each lane at the start of `into[1]`.
    """

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        out, count = row_of(context, builder, into, arguments[0], INDEX(0))
        a, _ = row_of(context, builder, left, *arguments[1:3])
        b, _ = row_of(context, builder, right, *arguments[3:5])
        added, gap = (repeated(builder, value) for value in arguments[5:])
        sums = cgutils.alloca_once_value(builder, ZEROS)
        places = cgutils.alloca_once_value(builder, INDICES(list(range(LANES))))
        with cgutils.for_range(builder, count) as loop:
            x, y = (builder.load(builder.gep(row, [loop.index]), align=4) for row in (a, b))
            term, here = builder.fmul(x, builder.fadd(y, added)), builder.load(places)
            kept = builder.icmp_unsigned("!=", here, gap)
            term = builder.select(kept, term, ZEROS)
            builder.store(term, builder.gep(out, [loop.index]), align=4)
            builder.store(builder.fadd(builder.load(sums), term), sums)
            builder.store(builder.add(here, INDICES([LANES] * LANES)), places)
        builder.store(builder.load(sums), builder.gep(out, [count]), align=4)
        return _total(builder, builder.load(sums))

    index = types.uint32
    signature = types.float32(into, left, index, right, index, types.float32, index)
    return (signature, build) if suits(into, left, right) else None
