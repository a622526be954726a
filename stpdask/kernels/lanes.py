"""Vectors of `LANES` floats for compiled kernels, whose loops are too short for the compiler to vectorise.

LLVM maps them onto the registers of any processor. An index counts from the start of a C-ordered array's
memory, and is not checked.
"""

from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, register_model

from stpdask.kernels.compiled import helper

LANES = 16
_INDEX = ir.IntType(32)
intrinsic: Any = extending.intrinsic
"""Callers leave out the first argument, which its own annotations do not allow."""


class _Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"lanes({dtype})")


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), LANES))


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> tuple[Any, Any]:
    vector = ir.VectorType(context.get_data_type(kind.dtype), LANES)
    first = builder.gep(context.make_array(kind)(context, builder, array).data, [index])
    return builder.bitcast(first, vector.as_pointer()), vector


@intrinsic
def load(typing: Any, array: Any, index: Any, like: Any) -> Any:
    """Consecutive entries, as the floats of the array `like`."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address, vector = _address(context, builder, array, *values[:2])
        loaded, floats = (
            builder.load(address, align=1, typ=vector),
            context.get_value_type(_Lanes(like.dtype)),
        )
        if array.dtype == like.dtype:
            return loaded
        if isinstance(array.dtype, types.Float):
            return builder.fpext(loaded, floats)
        return (builder.sitofp if array.dtype.signed else builder.uitofp)(loaded, floats)

    return _Lanes(like.dtype)(array, types.intp, like), build


@intrinsic
def store(typing: Any, array: Any, index: Any, lanes: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, array, *values[:2])[0], align=1)

    return types.void(array, types.intp, _Lanes(array.dtype)), build


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Ask for an entry that will soon be read. An index past the end does no harm."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = builder.bitcast(_address(context, builder, array, *values)[0], cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INDEX, _INDEX, _INDEX])
        reading, second_cache, data = map(_INDEX, (0, 2, 1))
        builder.call(
            cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0"),
            [address, reading, second_cache, data],
        )

    return types.void(array, types.intp), build


@intrinsic
def repeat(typing: Any, number: Any, like: Any) -> Any:
    """A number in every lane."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        empty = ir.Constant(context.get_value_type(signature.return_type), None)
        first = builder.insert_element(empty, values[0], _INDEX(0))
        return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INDEX, LANES), None))

    return _Lanes(like.dtype)(like.dtype, like), build


def _arithmetic(instruction: str) -> Any:
    def operation(typing: Any, left: Any, right: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return getattr(builder, instruction)(*values, flags=["contract"])

        return left(left, left), build

    return intrinsic(operation)


plus, minus, times = map(_arithmetic, ("fadd", "fsub", "fmul"))


@helper
def add_product(base: Any, left: Any, right: Any) -> Any:
    return plus(base, times(left, right))


@intrinsic
def total(typing: Any, lanes: Any) -> Any:
    """The sum of the lanes."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        real, name = values[0].type.element, f"llvm.vector.reduce.fadd.v{LANES}f{lanes.dtype.bitwidth}"
        kind = ir.FunctionType(real, [real, values[0].type])
        function = cgutils.get_or_insert_function(builder.module, kind, name)
        return builder.call(function, [real(-0.0), values[0]], fastmath=["reassoc"])

    return lanes.dtype(lanes), build
