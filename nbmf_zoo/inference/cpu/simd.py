"""Vector arithmetic for Numba loops, written as LLVM instructions.

A `Vector` is `LANES` float32 numbers in one register. The loops use these functions where the
compiler does badly by itself. It does not vectorise a running sum, and a search by branches is
mispredicted. For a few dozen entries, the checks and remainders around a loop that it does
vectorise cost more than the arithmetic.

Every matrix here is float32 and C-ordered, and no index is checked. For `load` and `store` a row is
one vector. The module `instructions` explains how the functions under `@intrinsic` work.
"""

import operator
from collections.abc import Callable

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.typing import Context, Signature
from numba.extending import intrinsic, models, overload, register_model

from nbmf_zoo.inference.cpu.callback import LANES
from nbmf_zoo.inference.cpu.instructions import (
    FLOATS,
    INDEX,
    INDICES,
    ZEROS,
    Intrinsic,
    Values,
    are_float_matrices,
    last_lane,
    repeated,
    row_of,
    running_sums,
    shifted,
)


class Vector(types.Type):
    """The Numba type of `LANES` float32 numbers. `+`, `-`, `*` and `/` work lane by lane."""


@register_model(Vector)
class _InRegister(models.PrimitiveModel):
    """Tells Numba to hold a `Vector` as one LLVM vector."""

    def __init__(self, manager: DataModelManager, kind: Vector) -> None:
        super().__init__(manager, kind, FLOATS)


_VECTOR = Vector("Vector")


@intrinsic
def load(typing: Context, matrix: types.Array, row: types.Integer) -> Intrinsic | None:
    """Return one row of a matrix as a vector."""

    def build(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values
    ) -> ir.Value:
        return builder.load(row_of(context, builder, matrix, *arguments)[0], align=4)

    return (_VECTOR(matrix, types.uint32), build) if are_float_matrices(matrix) else None


@intrinsic
def store(
    typing: Context, matrix: types.Array, row: types.Integer, vector: Vector
) -> Intrinsic | None:
    """Write a vector into one row of a matrix."""

    def build(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values
    ) -> ir.Value:
        builder.store(arguments[2], row_of(context, builder, matrix, *arguments[:2])[0], align=4)
        return context.get_dummy_value()

    return (
        (types.void(matrix, types.uint32, _VECTOR), build) if are_float_matrices(matrix) else None
    )


@intrinsic
def filled(typing: Context, value: types.Number) -> Intrinsic:
    """Return a vector with `value` in every lane."""
    return _VECTOR(types.float32), lambda _, builder, __, arguments: repeated(builder, *arguments)


@intrinsic
def one_hot(typing: Context, lane: types.Integer) -> Intrinsic:
    """Return a vector with 1 in this lane and 0 in the others."""

    def build(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values
    ) -> ir.Value:
        lanes = INDICES(list(range(LANES)))
        here = builder.icmp_signed("==", lanes, repeated(builder, *arguments))
        return builder.select(here, FLOATS([1.0] * LANES), ZEROS)

    return _VECTOR(types.int32), build


@intrinsic
def laid_out(typing: Context, weights: Vector, start: types.Number) -> Intrinsic:
    """Lay the weights end to end from `start`, and return where each begins and where all end.

    A weight of zero begins at infinity, so that no rounding can make `reached` choose it.
    """

    def build(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values
    ) -> ir.Value:
        sums, before = running_sums(builder, arguments[0]), arguments[1]
        edges = builder.select(
            builder.fcmp_ordered(">", arguments[0], ZEROS),
            builder.fadd(shifted(builder, sums, 1), repeated(builder, before)),
            FLOATS([np.inf] * LANES),
        )
        end = builder.fadd(before, builder.extract_element(sums, INDEX(LANES - 1)))
        return context.make_tuple(builder, signature.return_type, [edges, end])

    return types.Tuple([_VECTOR, types.float32])(_VECTOR, types.float32), build


@intrinsic
def reached(typing: Context, edges: Vector, target: types.Number) -> Intrinsic:
    """Return the last lane whose edge is at most `target`, or -1 if there is none."""

    def build(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values
    ) -> ir.Value:
        within = builder.fcmp_ordered("<=", arguments[0], repeated(builder, arguments[1]))
        return last_lane(builder, within)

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


@intrinsic
def prefetch(typing: Context, values: types.Array, index: types.Integer) -> Intrinsic:
    """Ask the processor to fetch `values[index]` into its cache. The index may be out of range."""

    def build(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values
    ) -> ir.Value:
        data = context.make_array(values)(context, builder, arguments[0]).data
        place = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [place.type, INDEX, INDEX, INDEX])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        # The constants ask for a read of data, into the nearest cache.
        builder.call(function, [place, INDEX(0), INDEX(3), INDEX(1)])
        return context.get_dummy_value()

    return types.void(values, types.uintp), build
