"""For Numba loops: a value of `LANES` float32 numbers, and categorical draws from such values.

The compiler does not vectorise a running sum, and a search by branches mispredicts. Matrices are
C-ordered with `LANES` columns, so that a row is a vector.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.extending import intrinsic, models, overload, register_model

from nbmf_zoo.inference._compiled import LANES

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
