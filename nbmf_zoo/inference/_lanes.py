"""For Numba loops: arithmetic on float32 rows whose length is a multiple of `LANES`.

For rows of a few dozen entries, the checks and remainders around a loop that the compiler
vectorises by itself cost more than the arithmetic.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from nbmf_zoo.inference._compiled import LANES

_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_FUSED = ("contract",)


def _row(context: Any, builder: Any, kind: Any, matrix: Any, index: Any) -> tuple[Any, Any]:
    """A pointer to the vectors of one row of a C-ordered matrix, and their number."""
    array = context.make_array(kind)(context, builder, matrix)
    width = builder.extract_value(array.shape, 1)
    first = builder.gep(array.data, [builder.mul(builder.zext(index, width.type), width)])
    return builder.bitcast(first, _VECTOR.as_pointer()), builder.udiv(width, width.type(LANES))


def _suits(*matrices: Any) -> bool:
    return all((m.dtype, m.ndim, m.layout) == (types.float32, 2, "C") for m in matrices)


@intrinsic
def dot(typing: Any, left: Any, i: Any, right: Any, j: Any) -> Any:
    """`left[i] @ right[j]`."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        a, count = _row(context, builder, left, *arguments[:2])
        b, _ = _row(context, builder, right, *arguments[2:])
        sums = cgutils.alloca_once_value(builder, _VECTOR([0.0] * LANES))
        with cgutils.for_range(builder, count) as loop:
            x, y = (builder.load(builder.gep(row, [loop.index]), align=4) for row in (a, b))
            term = builder.fmul(x, y, flags=_FUSED)
            builder.store(builder.fadd(builder.load(sums), term, flags=_FUSED), sums)
        total = builder.load(sums)
        for half in (4, 2, 1):
            order = ir.VectorType(ir.IntType(32), LANES)([k ^ half for k in range(LANES)])
            total = builder.fadd(total, builder.shuffle_vector(total, total, order))
        return builder.extract_element(total, ir.IntType(32)(0))

    return (
        (types.float32(left, types.uint32, right, types.uint32), build)
        if _suits(left, right)
        else None
    )


@intrinsic
def add_scaled(typing: Any, into: Any, i: Any, source: Any, j: Any, scale: Any) -> Any:
    """`into[i] += scale * source[j]`."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        a, count = _row(context, builder, into, *arguments[:2])
        b, _ = _row(context, builder, source, *arguments[2:4])
        scales = _VECTOR(None)
        for k in range(LANES):
            scales = builder.insert_element(scales, arguments[4], ir.IntType(32)(k))
        with cgutils.for_range(builder, count) as loop:
            x, y = (builder.load(builder.gep(row, [loop.index]), align=4) for row in (a, b))
            total = builder.fadd(x, builder.fmul(scales, y, flags=_FUSED), flags=_FUSED)
            builder.store(total, builder.gep(a, [loop.index]), align=4)
        return context.get_dummy_value()

    signature = types.void(into, types.uint32, source, types.uint32, types.float32)
    return (signature, build) if _suits(into, source) else None
