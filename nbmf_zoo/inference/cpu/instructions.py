"""The LLVM instructions from which the vector intrinsics are built.

A function under `@intrinsic` runs while Numba compiles its caller, which leaves out the argument
`typing`. It receives the Numba types of the other arguments. It returns a signature with a function
`build` that emits the instructions, or `None` to refuse those types. Its docstring says what the
compiled call does.
"""

from collections.abc import Callable, Sequence

from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.typing import Signature

from nbmf_zoo.inference.cpu.callback import LANES

FLOATS = ir.VectorType(ir.FloatType(), LANES)
INDEX = ir.IntType(32)
INDICES = ir.VectorType(INDEX, LANES)
ZEROS = FLOATS([0.0] * LANES)
# These flags let LLVM fuse a multiplication with the addition that follows it.
FUSED = ("contract",)

Values = Sequence[ir.Value]
Intrinsic = tuple[Signature, Callable[[BaseContext, ir.IRBuilder, Signature, Values], ir.Value]]


def repeated(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    """Emit a vector with `value` in every lane."""
    vector = builder.insert_element(ir.VectorType(value.type, LANES)(None), value, INDEX(0))
    return builder.shuffle_vector(vector, vector, INDICES([0] * LANES))


def lane_sum(builder: ir.IRBuilder, vector: ir.Value) -> ir.Value:
    """Emit the sum of a vector's lanes."""
    for half in (4, 2, 1):
        order = INDICES([k ^ half for k in range(LANES)])
        vector = builder.fadd(vector, builder.shuffle_vector(vector, vector, order))
    return builder.extract_element(vector, INDEX(0))


def lane_sums(builder: ir.IRBuilder, vectors: Values) -> ir.Value:
    """Emit a vector whose lane k has the sum of the lanes of `vectors[k]`."""
    while half := len(vectors) // 2:
        # A pair's sums share a vector, in which the second has the lanes with this bit set.
        orders = [[(k ^ by) + LANES * bool(k & half) for k in range(LANES)] for by in (0, half)]
        vectors = [
            builder.fadd(*(builder.shuffle_vector(a, b, INDICES(order)) for order in orders))
            for a, b in zip(vectors[:half], vectors[half:], strict=True)
        ]
    return vectors[0]


def shifted(builder: ir.IRBuilder, vector: ir.Value, by: int) -> ir.Value:
    """Emit a vector whose lanes have moved up by this many places, with zeros below."""
    order = INDICES([k - by if k >= by else LANES for k in range(LANES)])
    return builder.shuffle_vector(vector, ZEROS, order)


def running_sums(builder: ir.IRBuilder, vector: ir.Value) -> ir.Value:
    """Emit a vector in which each lane has the sum of the lanes up to it."""
    for by in (1, 2, 4):
        vector = builder.fadd(vector, shifted(builder, vector, by))
    return vector


def last_lane(builder: ir.IRBuilder, flags: ir.Value) -> ir.Value:
    """Emit the number of the last lane that is true, or -1 if there is none."""
    bits = builder.zext(builder.bitcast(flags, ir.IntType(LANES)), INDEX)
    return builder.sub(INDEX(31), builder.ctlz(bits, ir.IntType(1)(0)))


def row_of(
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
    return builder.bitcast(first, FLOATS.as_pointer()), builder.udiv(width, width.type(LANES))


def are_float_matrices(*matrices: types.Array) -> bool:
    """Return whether all of these are types of C-ordered float32 matrices."""
    return all((m.dtype, m.ndim, m.layout) == (types.float32, 2, "C") for m in matrices)
