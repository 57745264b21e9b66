"""Vector intrinsics that weigh the components for the cells and tokens of count data.

Every matrix here is float32 and C-ordered, its rows are a whole number of vectors long, and no
index is checked. The module `instructions` explains how the functions under `@intrinsic` work.
"""

from collections.abc import Iterator
from functools import partial, reduce

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from nbmf_zoo.inference.cpu.callback import LANES
from nbmf_zoo.inference.cpu.instructions import (
    FLOATS,
    FUSED,
    INDEX,
    INDICES,
    ZEROS,
    Intrinsic,
    Values,
    are_float_matrices,
    lane_sum,
    last_lane,
    repeated,
    row_of,
    running_sums,
    shifted,
)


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
            first = row_of(context, builder, kind, matrix, index)[0]
            return [builder.gep(first, [INDEX(k)]) for k in range(width.literal_value // LANES)]

        def read(pointers: Values) -> Values:
            return [builder.load(pointer, align=4) for pointer in pointers]

        def add(pointers: Values, vectors: Values, scale: ir.Value) -> None:
            for pointer, old, vector in zip(pointers, read(pointers), vectors, strict=True):
                term = builder.fmul(scale, vector, flags=FUSED)
                builder.store(builder.fadd(old, term, flags=FUSED), pointer, align=4)

        columns, counts = (
            context.make_array(kind)(context, builder, value)
            for kind, value in zip(cells, cgutils.unpack_tuple(builder, arguments[3]), strict=True)
        )
        own, by_row = read(places(row, arguments[1], INDEX(0))), i != types.none
        sums = [cgutils.alloca_once_value(builder, ZEROS) for _ in own]
        with cgutils.for_range(builder, columns.nitems) as loop:
            j, count = (builder.load(builder.gep(a.data, [loop.index])) for a in (columns, counts))
            word = read(places(words, arguments[2], j))
            terms = (builder.fmul(a, b, flags=FUSED) for a, b in zip(own, word, strict=True))
            total = lane_sum(builder, reduce(partial(builder.fadd, flags=FUSED), terms))
            ratio = repeated(builder, builder.fdiv(count, total))
            if totals != types.none:
                found = context.make_array(totals)(context, builder, arguments[6])
                builder.store(total, builder.gep(found.data, [loop.index]))
            add(*((sums, word) if by_row else (places(into, arguments[4], j), own)), ratio)
        if by_row:
            add(places(into, *arguments[4:6]), read(sums), FLOATS([1.0] * LANES))
        return context.get_dummy_value()

    fits = isinstance(width, types.IntegerLiteral) and are_float_matrices(row, words, into)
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
        return lane_sum(builder, builder.load(sums))

    index = types.uint32
    signature = types.float32(into, left, index, right, index, types.float32, index)
    return (signature, build) if are_float_matrices(into, left, right) else None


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
            first = builder.gep(builder.bitcast(data, FLOATS.as_pointer()), [offset])
            return (builder.load(builder.gep(first, [INDEX(k)]), align=4) for k in range(count))

        def fused(left: ir.Value, right: ir.Value, added: ir.Value) -> ir.Value:
            return builder.fadd(builder.fmul(left, right, flags=FUSED), added, flags=FUSED)

        prior, total = repeated(builder, arguments[4]), ZEROS
        running = cgutils.alloca_once(builder, FLOATS, count)
        rows = map(vectors, (0, 1, 2, 2), (*arguments[2:4], INDEX(0), INDEX(1)))
        for k, (row, word, slope, intercept) in enumerate(zip(*rows, strict=True)):
            total = fused(fused(row, slope, intercept), builder.fadd(word, prior), total)
            builder.store(total, builder.gep(running, [INDEX(k)]))
        ends = running_sums(builder, total)
        whole = builder.shuffle_vector(ends, ends, INDICES([LANES - 1] * LANES))
        target = builder.fmul(whole, repeated(builder, arguments[5]))
        within = builder.fsub(target, shifted(builder, ends, 1))
        lane = last_lane(builder, builder.fcmp_ordered(">=", within, ZEROS))
        chosen = builder.and_(lane, INDEX(LANES - 1))
        rest = builder.extract_element(within, chosen)
        # A binary search of that lane's running sums finds the vector.
        sums = builder.bitcast(running, ir.FloatType().as_pointer())
        while half := count // 2:
            below = builder.add(chosen, INDEX((half - 1) * LANES))
            passed = builder.fcmp_ordered("<=", builder.load(builder.gep(sums, [below])), rest)
            chosen = builder.select(passed, builder.add(below, INDEX(LANES)), chosen)
            chosen.set_metadata("unpredictable", builder.module.add_metadata([]))
            count -= half
        return chosen

    index, number = types.uint32, types.float32
    fits = isinstance(width, types.IntegerLiteral) and are_float_matrices(*tables)
    return (index(width, tables, index, index, number, number), build) if fits else None
