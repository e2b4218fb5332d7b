"""Runs of neighbouring numbers as single values in compiled code, for sums kept in registers.

LLVM vectorises only innermost loops, so a sum over an outer loop goes through memory at every term.
These vectors add, subtract and multiply, with numbers too, and LLVM cuts them to the processor's
own width. Nothing checks bounds, and the array's last axis must be contiguous.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model


class _Vector(types.Type):
    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(f"vector({dtype}, {width})")


@register_model(_Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        number = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(number, kind.width))


@intrinsic(prefer_literal=True)
def load(_: Any, array: Any, index: Any, width: Any) -> Any:
    """Read a constant `width` of numbers from the tuple `index` on, along the last axis."""
    kind = _Vector(array.dtype, width.literal_value)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_pointer(context, builder, signature, values, kind), align=1)

    return kind(array, index, width), generate


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write a vector from the tuple `index` on, along the last axis."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _pointer(context, builder, signature, values, vector), align=1)

    return (types.none(array, index, vector), generate) if array.dtype == vector.dtype else None


def _pointer(context: Any, builder: Any, signature: Any, values: Any, kind: _Vector) -> Any:
    (array, index, _), places = signature.args, cgutils.unpack_tuple(builder, values[1])
    places = [context.cast(builder, *own, types.intp) for own in zip(places, index, strict=True)]
    parts = context.make_array(array)(context, builder, values[0])
    first = cgutils.get_item_pointer(context, builder, array, parts, places)
    return builder.bitcast(first, context.get_value_type(kind).as_pointer())


def _define(instruction: str, *operators: Callable[..., Any]) -> None:
    """Give the operators a meaning for a vector on the left, and its like or a number."""

    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            first, second = values
            if right != left:
                number = context.cast(builder, second, right, left.dtype)
                second = builder.insert_element(first, number, ir.IntType(32)(0))
                everywhere = ir.VectorType(ir.IntType(32), left.width)(None)
                second = builder.shuffle_vector(second, second, everywhere)
            return getattr(builder, instruction)(first, second, flags=["contract"])

        return left(left, right), generate

    def choose(left: Any, right: Any) -> Any:
        if isinstance(left, _Vector) and (right == left or isinstance(right, types.Number)):
            return lambda left, right: apply(left, right)
        return None

    for each in operators:
        overload(each, jit_options={"forceinline": True}, strict=False)(choose)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub)
_define("fmul", operator.mul)
