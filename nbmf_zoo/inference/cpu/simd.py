"""For Numba loops: a value of `LANES` float32 numbers, and categorical draws from such values.

The compiler does not vectorise a running sum, and a search by branches mispredicts. Matrices are
C-ordered with `LANES` columns, so that a row is a vector. `share_counts` and `smoothed_products`
take longer rows, of a multiple of `LANES`: for a few dozen entries, the checks and remainders
around a loop that the compiler vectorises by itself cost more than the arithmetic.
"""

import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from nbmf_zoo.inference.cpu.callback import LANES

FLOATS = ir.VectorType(ir.FloatType(), LANES)
INDEX = ir.IntType(32)
INDICES = ir.VectorType(INDEX, LANES)
ZEROS = FLOATS([0.0] * LANES)


class Vector(types.Type):
    pass


@register_model(Vector)
class _InRegister(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, FLOATS)


_VECTOR = Vector("Vector")


def repeated(builder: Any, value: Any) -> Any:
    vector = builder.insert_element(ir.VectorType(value.type, LANES)(None), value, INDEX(0))
    return builder.shuffle_vector(vector, vector, INDICES([0] * LANES))


def row_of(context: Any, builder: Any, kind: Any, matrix: Any, index: Any) -> tuple[Any, Any]:
    """A pointer to the vectors of one row of a matrix, and their number."""
    array = context.make_array(kind)(context, builder, matrix)
    width = builder.extract_value(array.shape, 1)
    first = builder.gep(array.data, [builder.mul(builder.zext(index, width.type), width)])
    return builder.bitcast(first, FLOATS.as_pointer()), builder.udiv(width, width.type(LANES))


def suits(*matrices: Any) -> bool:
    return all((m.dtype, m.ndim, m.layout) == (types.float32, 2, "C") for m in matrices)


@intrinsic
def load(typing: Any, matrix: Any, row: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(row_of(context, builder, matrix, *arguments)[0], align=4)

    return (_VECTOR(matrix, types.uint32), build) if suits(matrix) else None


@intrinsic
def store(typing: Any, matrix: Any, row: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], row_of(context, builder, matrix, *arguments[:2])[0], align=4)
        return context.get_dummy_value()

    return (types.void(matrix, types.uint32, _VECTOR), build) if suits(matrix) else None


@intrinsic
def filled(typing: Any, value: Any) -> Any:
    return _VECTOR(types.float32), lambda _, builder, __, arguments: repeated(builder, *arguments)


@intrinsic
def one_hot(typing: Any, lane: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes = INDICES(list(range(LANES)))
        here = builder.icmp_signed("==", lanes, repeated(builder, *arguments))
        return builder.select(here, FLOATS([1.0] * LANES), ZEROS)

    return _VECTOR(types.int32), build


@intrinsic
def laid_out(typing: Any, weights: Any, start: Any) -> Any:
    """End to end from `start`: where each weight begins, and where the last one ends.

    A weight of zero begins at infinity, so that no rounding can choose it.
    """

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def shifted(vector: Any, by: int) -> Any:
            order = INDICES([k - by if k >= by else LANES for k in range(LANES)])
            return builder.shuffle_vector(vector, ZEROS, order)

        sums, before = arguments
        for by in (1, 2, 4):
            sums = builder.fadd(sums, shifted(sums, by))
        edges = builder.select(
            builder.fcmp_ordered(">", arguments[0], ZEROS),
            builder.fadd(shifted(sums, 1), repeated(builder, before)),
            FLOATS([np.inf] * LANES),
        )
        end = builder.fadd(before, builder.extract_element(sums, INDEX(LANES - 1)))
        return context.make_tuple(builder, signature.return_type, [edges, end])

    return types.Tuple([_VECTOR, types.float32])(_VECTOR, types.float32), build


@intrinsic
def reached(typing: Any, edges: Any, target: Any) -> Any:
    """The last lane whose edge is at most `target`, or -1."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        within = builder.fcmp_ordered("<=", arguments[0], repeated(builder, arguments[1]))
        bits = builder.zext(builder.bitcast(within, ir.IntType(LANES)), INDEX)
        return builder.sub(INDEX(31), builder.ctlz(bits, ir.IntType(1)(0)))

    return types.int32(_VECTOR, types.float32), build


@njit(forceinline=True)
def pick(weights: Any, uniform: float) -> int:
    """A lane, in proportion to its weight."""
    edges, total = laid_out(weights, 0)
    return max(reached(edges, np.float32(uniform) * total), 0)


def _by_lane(operation: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def apply(typing: Any, left: Any, right: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments)

        return _VECTOR(_VECTOR, _VECTOR), build

    @overload(operation)
    def of_vectors(left, right):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
        # Numba wants the same signature twice, and a lambda has no annotations.
        return (lambda left, right: apply(left, right)) if left == right == _VECTOR else None


_by_lane(operator.add, "fadd")
_by_lane(operator.sub, "fsub")
_by_lane(operator.mul, "fmul")
_by_lane(operator.truediv, "fdiv")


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
