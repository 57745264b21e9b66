"""Vector intrinsics that weigh the components for the cells and tokens of count data.

Every matrix here is float32 and C-ordered, its rows are a whole number of vectors long, and no
index is checked. The module `instructions` explains how the functions under `@intrinsic` work.
"""

from collections.abc import Iterator
from functools import partial, reduce
from typing import Any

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
    lane_sums,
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
    tables: types.BaseTuple,
    cells: types.BaseTuple,
    start: types.Integer,
    end: types.Integer,
    by_word: types.Boolean,
) -> Intrinsic | None:
    """Add up the ratios of one row's counts to their rates, for the expected tokens of count data.

    The cells are taken a vector's worth at a time, so that they share their sums and one division.

    Args:
        typing: Numba's typing context, which callers leave out.
        width: The length of the matrices' rows, as a constant.
        tables: Three matrices, `row`, `words` and `into`. A cell in column j has the rate
            `row[0] @ words[j]`, and adds its ratio times `words[j]` to `row[1]`.
        cells: Three arrays: each cell's column, its count, and its rate, which is filled in unless
            that array is empty.
        start: The position of the row's first cell in those arrays.
        end: The position after its last.
        by_word: Whether each cell also adds its ratio times `row[0]` to `into[j]`.
    """

    def build(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values
    ) -> ir.Value:
        (row, words, into), (columns, counts, rates) = (
            [
                context.make_array(kind)(context, builder, value)
                for kind, value in zip(kinds, cgutils.unpack_tuple(builder, values), strict=True)
            ]
            for kinds, values in zip((tables, cells), arguments[1:3], strict=True)
        )
        add, times = (partial(one, flags=FUSED) for one in (builder.fadd, builder.fmul))
        first, stop, size = *arguments[3:5], cgutils.intp_t
        length = size(width.literal_value // LANES)

        def line(matrix: Any, index: ir.Value) -> ir.Value:
            offset = builder.mul(builder.zext(index, size), length)
            return builder.gep(builder.bitcast(matrix.data, FLOATS.as_pointer()), [offset])

        def read(pointer: ir.Value, index: ir.Value) -> ir.Value:
            return builder.load(builder.gep(pointer, [index]), align=4)

        def increase(pointer: ir.Value, index: ir.Value, by: ir.Value) -> None:
            builder.store(add(read(pointer, index), by), builder.gep(pointer, [index]), align=4)

        def share(base: ir.Value, count: int) -> None:
            """Emit the work on 1 or on `LANES` cells, from the position `base`."""
            picks = [read(builder.gep(columns.data, [base]), INDEX(k)) for k in range(count)]
            own, lines = line(row, INDEX(0)), [line(words, j) for j in picks]
            products = [cgutils.alloca_once_value(builder, ZEROS) for _ in picks]
            with cgutils.for_range(builder, length) as loop:
                for word, product in zip(lines, products, strict=True):
                    increase(product, size(0), times(read(own, loop.index), read(word, loop.index)))
            totals = [builder.load(product) for product in products]
            totals = lane_sums(builder, totals) if count > 1 else lane_sum(builder, *totals)
            given, found = (
                builder.bitcast(builder.gep(one.data, [base]), totals.type.as_pointer())
                for one in (counts, rates)
            )
            with builder.if_then(builder.icmp_signed(">", rates.nitems, size(0))):
                builder.store(totals, found, align=4)
            quotients = builder.fdiv(read(given, size(0)), totals)
            ratios = [
                repeated(
                    builder,
                    builder.extract_element(quotients, INDEX(k)) if count > 1 else quotients,
                )
                for k in range(count)
            ]
            with cgutils.for_range(builder, length) as loop:
                terms = map(times, ratios, (read(word, loop.index) for word in lines))
                increase(line(row, INDEX(1)), loop.index, reduce(add, terms))
            with builder.if_then(arguments[5]), cgutils.for_range(builder, length) as loop:
                weights = read(own, loop.index)
                for j, ratio in zip(picks, ratios, strict=True):
                    increase(line(into, j), loop.index, times(ratio, weights))

        rest = builder.sub(stop, builder.and_(builder.sub(stop, first), size(LANES - 1)))
        for begin, finish, count in ((first, rest, LANES), (rest, stop, 1)):
            with cgutils.for_range_slice(builder, begin, finish, size(count)) as (base, _):
                share(base, count)
        return context.get_dummy_value()

    signature = types.void(width, tables, cells, types.intp, types.intp, types.boolean)
    fits = isinstance(width, types.IntegerLiteral) and are_float_matrices(*tables)
    return (signature, build) if fits else None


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
