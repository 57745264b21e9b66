"""For Numba loops: arithmetic on float32 rows whose length is a multiple of `LANES`.

For rows of a few dozen entries, the checks and remainders around a loop that the compiler
vectorises by itself cost more than the arithmetic.
"""

from functools import partial, reduce
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from nbmf_zoo.inference._compiled import LANES

_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_INDEX = ir.IntType(32)
_INDICES = ir.VectorType(_INDEX, LANES)
_FUSED = ("contract",)


def _row(context: Any, builder: Any, kind: Any, matrix: Any, index: Any) -> tuple[Any, Any]:
    """A pointer to the vectors of one row of a C-ordered matrix, and their number."""
    array = context.make_array(kind)(context, builder, matrix)
    width = builder.extract_value(array.shape, 1)
    first = builder.gep(array.data, [builder.mul(builder.zext(index, width.type), width)])
    return builder.bitcast(first, _VECTOR.as_pointer()), builder.udiv(width, width.type(LANES))


def _repeated(builder: Any, value: Any) -> Any:
    vector = ir.VectorType(value.type, LANES)(None)
    for k in range(LANES):
        vector = builder.insert_element(vector, value, _INDEX(k))
    return vector


def _total(builder: Any, vector: Any) -> Any:
    for half in (4, 2, 1):
        order = _INDICES([k ^ half for k in range(LANES)])
        vector = builder.fadd(vector, builder.shuffle_vector(vector, vector, order))
    return builder.extract_element(vector, _INDEX(0))


def _suits(*matrices: Any) -> bool:
    return all((m.dtype, m.ndim, m.layout) == (types.float32, 2, "C") for m in matrices)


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
            first = _row(context, builder, kind, matrix, index)[0]
            return [builder.gep(first, [_INDEX(k)]) for k in range(width.literal_value // LANES)]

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
        own, by_row = load(places(row, arguments[1], _INDEX(0))), i != types.none
        sums = [cgutils.alloca_once_value(builder, _VECTOR([0.0] * LANES)) for _ in own]
        with cgutils.for_range(builder, columns.nitems) as loop:
            j, count = (builder.load(builder.gep(a.data, [loop.index])) for a in (columns, counts))
            word = load(places(words, arguments[2], j))
            terms = (builder.fmul(a, b, flags=_FUSED) for a, b in zip(own, word, strict=True))
            total = _total(builder, reduce(partial(builder.fadd, flags=_FUSED), terms))
            ratio = _repeated(builder, builder.fdiv(count, total))
            if totals != types.none:
                found = context.make_array(totals)(context, builder, arguments[6])
                builder.store(total, builder.gep(found.data, [loop.index]))
            add(*((sums, word) if by_row else (places(into, arguments[4], j), own)), ratio)
        if by_row:
            add(places(into, *arguments[4:6]), load(sums), _VECTOR([1.0] * LANES))
        return context.get_dummy_value()

    suits = isinstance(width, types.IntegerLiteral) and _suits(row, words, into)
    return (types.void(width, row, words, cells, into, i, totals), build) if suits else None


@intrinsic
def smoothed_products(
    typing: Any, into: Any, left: Any, i: Any, right: Any, j: Any, smoothing: Any, omitted: Any
) -> Any:
    """`into[0] = left[i] * (right[j] + smoothing)`, but 0 at `omitted`. Returns the sum, and leaves
    that of each lane at the start of `into[1]`.
    """

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        out, count = _row(context, builder, into, arguments[0], _INDEX(0))
        a, _ = _row(context, builder, left, *arguments[1:3])
        b, _ = _row(context, builder, right, *arguments[3:5])
        added, gap = (_repeated(builder, value) for value in arguments[5:])
        sums = cgutils.alloca_once_value(builder, _VECTOR([0.0] * LANES))
        places = cgutils.alloca_once_value(builder, _INDICES(list(range(LANES))))
        with cgutils.for_range(builder, count) as loop:
            x, y = (builder.load(builder.gep(row, [loop.index]), align=4) for row in (a, b))
            term, here = builder.fmul(x, builder.fadd(y, added)), builder.load(places)
            kept = builder.icmp_unsigned("!=", here, gap)
            term = builder.select(kept, term, _VECTOR([0.0] * LANES))
            builder.store(term, builder.gep(out, [loop.index]), align=4)
            builder.store(builder.fadd(builder.load(sums), term), sums)
            builder.store(builder.add(here, _INDICES([LANES] * LANES)), places)
        builder.store(builder.load(sums), builder.gep(out, [count]), align=4)
        return _total(builder, builder.load(sums))

    index = types.uint32
    signature = types.float32(into, left, index, right, index, types.float32, index)
    return (signature, build) if _suits(into, left, right) else None
