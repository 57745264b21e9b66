"""Vector arithmetic for Numba loops, written as LLVM instructions.

A `Vector` is `LANES` float32 numbers in one register. The loops use these functions where the
compiler does badly by itself. It does not vectorise a running sum, and a search by branches is
mispredicted. For a few dozen entries, the checks and remainders around a loop that it does
vectorise cost more than the arithmetic.

Every matrix here is float32 and C-ordered, and no index is checked. For `load` and `store` a row is
one vector. For the other functions it may be any whole number of vectors.

A function under `@intrinsic` runs while Numba compiles its caller, which leaves out the argument
`typing`. It receives the Numba types of the other arguments. It returns a signature with a function
`build` that emits the instructions, or `None` to refuse those types. Its docstring says what the
compiled call does.
"""

import operator
from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.typing import Context, Signature
from numba.extending import intrinsic, models, overload, register_model

from nbmf_zoo.inference.cpu.callback import LANES

_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INDEX = ir.IntType(32)
_INDICES = ir.VectorType(_INDEX, LANES)
_ZEROS = _FLOATS([0.0] * LANES)
# These flags let LLVM fuse a multiplication with the addition that follows it.
_FUSED = ("contract",)

Values = Sequence[ir.Value]
Intrinsic = tuple[Signature, Callable[[BaseContext, ir.IRBuilder, Signature, Values], ir.Value]]


class Vector(types.Type):
    """The Numba type of `LANES` float32 numbers. `+`, `-`, `*` and `/` work lane by lane."""


@register_model(Vector)
class _InRegister(models.PrimitiveModel):
    """Tells Numba to hold a `Vector` as one LLVM vector."""

    def __init__(self, manager: DataModelManager, kind: Vector) -> None:
        super().__init__(manager, kind, _FLOATS)


_VECTOR = Vector("Vector")


def _repeated(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    """Emit a vector with `value` in every lane."""
    vector = builder.insert_element(ir.VectorType(value.type, LANES)(None), value, _INDEX(0))
    return builder.shuffle_vector(vector, vector, _INDICES([0] * LANES))


def _total(builder: ir.IRBuilder, vector: ir.Value) -> ir.Value:
    """Emit the sum of a vector's lanes."""
    for half in (4, 2, 1):
        order = _INDICES([k ^ half for k in range(LANES)])
        vector = builder.fadd(vector, builder.shuffle_vector(vector, vector, order))
    return builder.extract_element(vector, _INDEX(0))


def _shifted(builder: ir.IRBuilder, vector: ir.Value, by: int) -> ir.Value:
    """Emit a vector whose lanes have moved up by this many places, with zeros below."""
    order = _INDICES([k - by if k >= by else LANES for k in range(LANES)])
    return builder.shuffle_vector(vector, _ZEROS, order)


def _running_sums(builder: ir.IRBuilder, vector: ir.Value) -> ir.Value:
    """Emit a vector in which each lane has the sum of the lanes up to it."""
    for by in (1, 2, 4):
        vector = builder.fadd(vector, _shifted(builder, vector, by))
    return vector


def _last_lane(builder: ir.IRBuilder, flags: ir.Value) -> ir.Value:
    """Emit the number of the last lane that is true, or -1 if there is none."""
    bits = builder.zext(builder.bitcast(flags, ir.IntType(LANES)), _INDEX)
    return builder.sub(_INDEX(31), builder.ctlz(bits, ir.IntType(1)(0)))


def _row_of(
    context: BaseContext,
    builder: ir.IRBuilder,
    kind: types.Array,
    matrix: ir.Value,
    index: ir.Value,
) -> tuple[ir.Value, ir.Value]:
    """Emit a pointer to the vectors in one row of a matrix, and the number of those vectors."""
    array = context.make_array(kind)(context, builder, matrix)
    width = builder.extract_value(array.shape, 1)
    first = builder.gep(array.data, [builder.mul(builder.zext(index, width.type), width)])
    return builder.bitcast(first, _FLOATS.as_pointer()), builder.udiv(width, width.type(LANES))


def _suits(*matrices: types.Array) -> bool:
    """Return whether all of these are types of C-ordered float32 matrices."""
    return all((m.dtype, m.ndim, m.layout) == (types.float32, 2, "C") for m in matrices)


@intrinsic
def load(typing: Context, matrix: types.Array, row: types.Integer) -> Intrinsic | None:
    """Return one row of a matrix as a vector."""

    def build(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values
    ) -> ir.Value:
        return builder.load(_row_of(context, builder, matrix, *arguments)[0], align=4)

    return (_VECTOR(matrix, types.uint32), build) if _suits(matrix) else None


@intrinsic
def store(
    typing: Context, matrix: types.Array, row: types.Integer, vector: Vector
) -> Intrinsic | None:
    """Write a vector into one row of a matrix."""

    def build(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values
    ) -> ir.Value:
        builder.store(arguments[2], _row_of(context, builder, matrix, *arguments[:2])[0], align=4)
        return context.get_dummy_value()

    return (types.void(matrix, types.uint32, _VECTOR), build) if _suits(matrix) else None


@intrinsic
def filled(typing: Context, value: types.Number) -> Intrinsic:
    """Return a vector with `value` in every lane."""
    return _VECTOR(types.float32), lambda _, builder, __, arguments: _repeated(builder, *arguments)


@intrinsic
def one_hot(typing: Context, lane: types.Integer) -> Intrinsic:
    """Return a vector with 1 in this lane and 0 in the others."""

    def build(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values
    ) -> ir.Value:
        lanes = _INDICES(list(range(LANES)))
        here = builder.icmp_signed("==", lanes, _repeated(builder, *arguments))
        return builder.select(here, _FLOATS([1.0] * LANES), _ZEROS)

    return _VECTOR(types.int32), build


@intrinsic
def laid_out(typing: Context, weights: Vector, start: types.Number) -> Intrinsic:
    """Lay the weights end to end from `start`, and return where each begins and where all end.

    A weight of zero begins at infinity, so that no rounding can make `reached` choose it.
    """

    def build(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values
    ) -> ir.Value:
        sums, before = _running_sums(builder, arguments[0]), arguments[1]
        edges = builder.select(
            builder.fcmp_ordered(">", arguments[0], _ZEROS),
            builder.fadd(_shifted(builder, sums, 1), _repeated(builder, before)),
            _FLOATS([np.inf] * LANES),
        )
        end = builder.fadd(before, builder.extract_element(sums, _INDEX(LANES - 1)))
        return context.make_tuple(builder, signature.return_type, [edges, end])

    return types.Tuple([_VECTOR, types.float32])(_VECTOR, types.float32), build


@intrinsic
def reached(typing: Context, edges: Vector, target: types.Number) -> Intrinsic:
    """Return the last lane whose edge is at most `target`, or -1 if there is none."""

    def build(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values
    ) -> ir.Value:
        within = builder.fcmp_ordered("<=", arguments[0], _repeated(builder, arguments[1]))
        return _last_lane(builder, within)

    return types.int32(_VECTOR, types.float32), build


@njit(forceinline=True)
def pick(weights: Vector, uniform: float) -> int:
    """Return the lane that `uniform` in [0, 1) selects, each in proportion to its weight."""
    edges, total = laid_out(weights, 0)
    return max(reached(edges, np.float32(uniform) * total), 0)


def _by_lane(operation: Callable[..., object], instruction: str) -> None:
    """Make a Python operator on two vectors compile to this LLVM instruction."""

    @intrinsic
    def apply(typing: Context, left: Vector, right: Vector) -> Intrinsic:
        def build(
            context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values
        ) -> ir.Value:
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


@intrinsic(prefer_literal=True)
def share_counts(
    typing: Context,
    width: types.Integer,
    row: types.Array,
    words: types.Array,
    cells: types.BaseTuple,
    into: types.Array,
    i: types.Integer | types.NoneType,
    totals: types.Array | types.NoneType,
) -> Intrinsic | None:
    """Add up the ratios of one row's counts to their rates, for the expected tokens of count data.

    A cell in column j has the rate `row[0] @ words[j]`, and its ratio is its count over that rate.

    Args:
        typing: Numba's typing context, which callers leave out.
        width: The length of the matrices' rows. It must be a constant, so that the row and its sums
            can stay in registers.
        row: A matrix whose first row has the row's weight for each component.
        words: Each column's weight for each component.
        cells: The columns of the row's cells, and their counts, as two arrays.
        into: The matrix to which the sums are added.
        i: With an index, each cell adds `ratio * words[j]` to `into[i]`. With `None`, it adds
            `ratio * row[0]` to `into[j]`.
        totals: An array that receives each cell's rate, or `None`.
    """

    def build(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values
    ) -> ir.Value:
        def places(kind: types.Array, matrix: ir.Value, index: ir.Value) -> Values:
            first = _row_of(context, builder, kind, matrix, index)[0]
            return [builder.gep(first, [_INDEX(k)]) for k in range(width.literal_value // LANES)]

        def read(pointers: Values) -> Values:
            return [builder.load(pointer, align=4) for pointer in pointers]

        def add(pointers: Values, vectors: Values, scale: ir.Value) -> None:
            for pointer, old, vector in zip(pointers, read(pointers), vectors, strict=True):
                term = builder.fmul(scale, vector, flags=_FUSED)
                builder.store(builder.fadd(old, term, flags=_FUSED), pointer, align=4)

        columns, counts = (
            context.make_array(kind)(context, builder, value)
            for kind, value in zip(cells, cgutils.unpack_tuple(builder, arguments[3]), strict=True)
        )
        own, by_row = read(places(row, arguments[1], _INDEX(0))), i != types.none
        sums = [cgutils.alloca_once_value(builder, _ZEROS) for _ in own]
        with cgutils.for_range(builder, columns.nitems) as loop:
            j, count = (builder.load(builder.gep(a.data, [loop.index])) for a in (columns, counts))
            word = read(places(words, arguments[2], j))
            terms = (builder.fmul(a, b, flags=_FUSED) for a, b in zip(own, word, strict=True))
            total = _total(builder, reduce(partial(builder.fadd, flags=_FUSED), terms))
            ratio = _repeated(builder, builder.fdiv(count, total))
            if totals != types.none:
                found = context.make_array(totals)(context, builder, arguments[6])
                builder.store(total, builder.gep(found.data, [loop.index]))
            add(*((sums, word) if by_row else (places(into, arguments[4], j), own)), ratio)
        if by_row:
            add(places(into, *arguments[4:6]), read(sums), _FLOATS([1.0] * LANES))
        return context.get_dummy_value()

    fits = isinstance(width, types.IntegerLiteral) and _suits(row, words, into)
    return (types.void(width, row, words, cells, into, i, totals), build) if fits else None


@intrinsic
def smoothed_products(
    typing: Context,
    into: types.Array,
    left: types.Array,
    i: types.Integer,
    right: types.Array,
    j: types.Integer,
    smoothing: types.Number,
    omitted: types.Integer,
) -> Intrinsic | None:
    """Set `into[0] = left[i] * (right[j] + smoothing)`, with 0 at `omitted`, and return its sum.

    These are the weights of a token's components. The sum within each lane is left in the first
    vector of `into[1]`, so that a search can choose a lane first and then an entry in it.
    """

    def build(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values
    ) -> ir.Value:
        out, count = _row_of(context, builder, into, arguments[0], _INDEX(0))
        a, _ = _row_of(context, builder, left, *arguments[1:3])
        b, _ = _row_of(context, builder, right, *arguments[3:5])
        added, gap = (_repeated(builder, value) for value in arguments[5:])
        sums = cgutils.alloca_once_value(builder, _ZEROS)
        places = cgutils.alloca_once_value(builder, _INDICES(list(range(LANES))))
        with cgutils.for_range(builder, count) as loop:
            x, y = (builder.load(builder.gep(row, [loop.index]), align=4) for row in (a, b))
            term, here = builder.fmul(x, builder.fadd(y, added)), builder.load(places)
            kept = builder.icmp_unsigned("!=", here, gap)
            term = builder.select(kept, term, _ZEROS)
            builder.store(term, builder.gep(out, [loop.index]), align=4)
            builder.store(builder.fadd(builder.load(sums), term), sums)
            builder.store(builder.add(here, _INDICES([LANES] * LANES)), places)
        builder.store(builder.load(sums), builder.gep(out, [count]), align=4)
        return _total(builder, builder.load(sums))

    index = types.uint32
    signature = types.float32(into, left, index, right, index, types.float32, index)
    return (signature, build) if _suits(into, left, right) else None


@intrinsic(prefer_literal=True)
def pick_by_counts(
    typing: Context,
    width: types.Integer,
    tables: types.BaseTuple,
    i: types.Integer,
    j: types.Integer,
    smoothing: types.Number,
    uniform: types.Number,
) -> Intrinsic | None:
    """Return the component that `uniform` selects for a token of row `i` and word `j`.

    `tables` is three matrices, `by_row`, `by_word` and `line`, whose rows have the constant length
    `width`. The weights are `(by_row[i] * line[0] + line[1]) * (by_word[j] + smoothing)`. There is
    no branch, so the processor can work on several such draws at once. Rounding may, very rarely,
    select a weight of zero.
    """

    def build(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values
    ) -> ir.Value:
        count, matrices = width.literal_value // LANES, cgutils.unpack_tuple(builder, arguments[1])

        def vectors(table: int, index: ir.Value) -> Iterator[ir.Value]:
            data = context.make_array(tables[table])(context, builder, matrices[table]).data
            offset = builder.mul(builder.zext(index, cgutils.intp_t), cgutils.intp_t(count))
            first = builder.gep(builder.bitcast(data, _FLOATS.as_pointer()), [offset])
            return (builder.load(builder.gep(first, [_INDEX(k)]), align=4) for k in range(count))

        def fused(left: ir.Value, right: ir.Value, added: ir.Value) -> ir.Value:
            return builder.fadd(builder.fmul(left, right, flags=_FUSED), added, flags=_FUSED)

        prior, total = _repeated(builder, arguments[4]), _ZEROS
        running = cgutils.alloca_once(builder, _FLOATS, count)
        rows = map(vectors, (0, 1, 2, 2), (*arguments[2:4], _INDEX(0), _INDEX(1)))
        for k, (row, word, slope, intercept) in enumerate(zip(*rows, strict=True)):
            total = fused(fused(row, slope, intercept), builder.fadd(word, prior), total)
            builder.store(total, builder.gep(running, [_INDEX(k)]))
        ends = _running_sums(builder, total)
        whole = builder.shuffle_vector(ends, ends, _INDICES([LANES - 1] * LANES))
        target = builder.fmul(whole, _repeated(builder, arguments[5]))
        within = builder.fsub(target, _shifted(builder, ends, 1))
        lane = _last_lane(builder, builder.fcmp_ordered(">=", within, _ZEROS))
        chosen = builder.and_(lane, _INDEX(LANES - 1))
        rest = builder.extract_element(within, chosen)
        # A binary search of that lane's running sums finds the vector.
        sums = builder.bitcast(running, ir.FloatType().as_pointer())
        while half := count // 2:
            below = builder.add(chosen, _INDEX((half - 1) * LANES))
            passed = builder.fcmp_ordered("<=", builder.load(builder.gep(sums, [below])), rest)
            chosen = builder.select(passed, builder.add(below, _INDEX(LANES)), chosen)
            chosen.set_metadata("unpredictable", builder.module.add_metadata([]))
            count -= half
        return chosen

    index, number = types.uint32, types.float32
    fits = isinstance(width, types.IntegerLiteral) and _suits(*tables)
    return (index(width, tables, index, index, number, number), build) if fits else None


@intrinsic
def prefetch(typing: Context, values: types.Array, index: types.Integer) -> Intrinsic:
    """Ask the processor to fetch `values[index]` into its cache. The index may be out of range."""

    def build(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values
    ) -> ir.Value:
        data = context.make_array(values)(context, builder, arguments[0]).data
        place = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [place.type, _INDEX, _INDEX, _INDEX])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        # The constants ask for a read of data, into the nearest cache.
        builder.call(function, [place, _INDEX(0), _INDEX(3), _INDEX(1)])
        return context.get_dummy_value()

    return types.void(values, types.uintp), build
