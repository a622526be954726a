"""Pointers and vectors of 16 lanes for Numba kernels, as LLVM instructions that every processor gets.

Numba vectorises one loop at a time, with no say over registers or the order of sums. With these a kernel
has both. A vector holds floats or int32; a number beside it stands for 16 copies, and a comparison gives
lanes of 0 and 1. Nothing here checks bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

LANES = 16
Pointer = Any
int64: Any = np.int64
"""A cast inside a kernel, where it gives the very type that `int` stands for."""
intrinsic: Any = extending.intrinsic
"""Callers leave out the first argument, which its own annotations do not allow."""

_INT, _LONG = ir.IntType(32), ir.IntType(64)
_FLOATS, _INTS = ir.VectorType(ir.FloatType(), LANES), ir.VectorType(_INT, LANES)


class _Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"stpdask_vector_{dtype}")


def _machine(kind: _Vector) -> Any:
    return {types.float32: _FLOATS, types.float64: ir.VectorType(ir.DoubleType(), LANES)}.get(
        kind.dtype, _INTS
    )


register_model(_Vector)(lambda manager, kind: models.PrimitiveModel(manager, kind, _machine(kind)))
_floats, _ints = _Vector(types.float32), _Vector(types.int32)


def _widened(context: Any, builder: Any, value: Any, given: Any, kind: _Vector) -> Any:
    if isinstance(given, _Vector):
        return value
    number = context.cast(builder, value, given, kind.dtype)
    first = builder.insert_element(ir.Constant(_machine(kind), None), number, _INT(0))
    return builder.shuffle_vector(first, first, ir.Constant(_INTS, None))


def _compare(builder: Any, sign: str, a: Any, b: Any) -> Any:
    return (builder.icmp_signed if a.type == _INTS else builder.fcmp_ordered)(sign, a, b)


def _define(operation: Any, build: Callable[[Any, Any, Any], Any], result: _Vector | None = None) -> None:
    @type_callable(operation)
    def infer(_: Any) -> Any:
        return lambda a, b: result or a if isinstance(a, _Vector) else None

    @lower_builtin(operation, _Vector, types.Any)
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first, second = signature.args
        return build(builder, values[0], _widened(context, builder, values[1], second, first))


_define(operator.add, lambda make, a, b: (make.add if a.type == _INTS else make.fadd)(a, b))
_define(operator.sub, lambda make, a, b: (make.sub if a.type == _INTS else make.fsub)(a, b))
_define(operator.mul, lambda make, a, b: (make.mul if a.type == _INTS else make.fmul)(a, b))
_define(operator.rshift, lambda make, a, b: make.ashr(a, b))
_define(operator.lt, lambda make, a, b: make.zext(_compare(make, "<", a, b), _INTS), _ints)
_define(operator.gt, lambda make, a, b: make.zext(_compare(make, ">", a, b), _INTS), _ints)


def _instruction(result: Any, *arguments: Any) -> Callable[[Callable[..., Any]], Any]:
    """The signature and the code generator that `intrinsic` wants, from a function of a builder."""
    return lambda build: (result(*arguments), lambda _, builder, __, values: build(builder, *values))


def _extreme(sign: str, a: Any, b: Any) -> Any:
    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        other = _widened(context, builder, values[1], b, a)
        return builder.select(_compare(builder, sign, values[0], other), values[0], other)

    return a(a, types.unliteral(b)), build


@intrinsic
def least(_: Any, a: Any, b: Any) -> Any:
    return _extreme("<", a, b)


@intrinsic
def most(_: Any, a: Any, b: Any) -> Any:
    return _extreme(">", a, b)


@intrinsic
def pointer(_: Any, array: Any) -> Any:
    """To an array's first element. The kernel's caller must hold the array."""

    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return context.make_array(array)(context, builder, values[0]).data

    return types.CPointer(array.dtype)(array), build


@intrinsic
def bytes_at(_: Any, address: Any) -> Any:
    """For arrays of any strides and flags, each of which Numba would compile for."""
    return _instruction(types.CPointer(types.uint8), types.int64)(
        lambda builder, address: builder.inttoptr(address, ir.IntType(8).as_pointer())
    )


@intrinsic
def advance(_: Any, base: Any, count: Any) -> Any:
    return _instruction(base, base, types.int64)(lambda builder, base, count: builder.gep(base, [count]))


@intrinsic
def bit_length(_: Any, value: Any) -> Any:
    return _instruction(types.int64, types.int64)(
        lambda builder, value: builder.sub(_LONG(64), builder.ctlz(value, ir.IntType(1)(0)))
    )


@intrinsic
def high_product(_: Any, left: Any, right: Any) -> Any:
    """The upper half of the 128-bit product of two numbers, both taken as unsigned."""

    def build(builder: Any, left: Any, right: Any) -> Any:
        wide = ir.IntType(128)
        product = builder.mul(builder.zext(left, wide), builder.zext(right, wide))
        return builder.trunc(builder.lshr(product, wide(64)), _LONG)

    return _instruction(types.int64, types.int64, types.int64)(build)


@intrinsic
def pick(_: Any, condition: Any, if_true: Any, if_false: Any) -> Any:
    """Choose between two whole numbers without a branch, for a condition that the processor cannot guess."""

    def build(builder: Any, condition: Any, if_true: Any, if_false: Any) -> Any:
        chosen = builder.select(condition, if_true, if_false)
        chosen.set_metadata("unpredictable", builder.module.add_metadata([]))
        return chosen

    return _instruction(types.int64, types.boolean, types.int64, types.int64)(build)


@intrinsic
def zeros(_: Any) -> Any:
    return _instruction(_floats)(lambda _: ir.Constant(_FLOATS, None))


@intrinsic
def places(_: Any) -> Any:
    """0 to 15."""
    return _instruction(_ints)(lambda _: ir.Constant(_INTS, list(range(LANES))))


@intrinsic
def load(_: Any, base: Any, index: Any) -> Any:
    kind = _Vector(base.dtype)
    return _instruction(kind, base, types.int64)(
        lambda builder, base, index: builder.load(
            builder.bitcast(builder.gep(base, [index]), _machine(kind).as_pointer()), align=4
        )
    )


@intrinsic
def store(_: Any, base: Any, index: Any, values: Any) -> Any:
    def build(builder: Any, base: Any, index: Any, values: Any) -> Any:
        builder.store(values, builder.bitcast(builder.gep(base, [index]), values.type.as_pointer()), align=4)
        return values

    return _instruction(values, base, types.int64, _Vector(base.dtype))(build)


@intrinsic
def lane_sum(_: Any, values: Any) -> Any:
    def build(builder: Any, values: Any) -> Any:
        for half in (8, 4, 2, 1):
            others = ir.Constant(_INTS, [lane ^ half for lane in range(LANES)])
            values = builder.fadd(values, builder.shuffle_vector(values, values, others))
        return builder.extract_element(values, _INT(0))

    return _instruction(values.dtype, values)(build)


@intrinsic
def count(_: Any, truths: Any) -> Any:
    """How many lanes are not 0."""

    def build(builder: Any, truths: Any) -> Any:
        bits = builder.bitcast(_compare(builder, "!=", truths, ir.Constant(_INTS, None)), ir.IntType(LANES))
        return builder.ctpop(builder.zext(bits, _LONG))

    return _instruction(types.int64, _ints)(build)


@intrinsic
def quarter_octaves(_: Any, values: Any) -> Any:
    """For whole numbers from 4 to 2³¹: 4 · (their bit length - 1), plus the two bits after the first."""

    def build(builder: Any, values: Any) -> Any:
        def every(number: int) -> Any:
            return ir.Constant(_INTS, [number] * LANES)

        # Without its low bits, a large number converts to a float exactly.
        large = builder.icmp_signed(">", values, every(2**24))
        exact = builder.select(large, builder.and_(values, every(-256)), values)
        bits = builder.bitcast(builder.sitofp(exact, _FLOATS), _INTS)
        return builder.sub(builder.ashr(bits, every(21)), every(4 * 127))

    return _instruction(_ints, _ints)(build)


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> tuple[Any, Any]:
    vector = ir.VectorType(context.get_data_type(kind.dtype), LANES)
    first = builder.gep(context.make_array(kind)(context, builder, array).data, [index])
    return builder.bitcast(first, vector.as_pointer()), vector


@intrinsic
def read(_: Any, array: Any, index: Any, like: Any) -> Any:
    """Entries of a C-ordered array, from this place in its memory, as the floats of the array `like`."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address, vector = _address(context, builder, array, *values[:2])
        loaded, floats = (
            builder.load(address, align=1, typ=vector),
            context.get_value_type(_Vector(like.dtype)),
        )
        if array.dtype == like.dtype:
            return loaded
        if isinstance(array.dtype, types.Float):
            return builder.fpext(loaded, floats)
        return (builder.sitofp if array.dtype.signed else builder.uitofp)(loaded, floats)

    return _Vector(like.dtype)(array, types.intp, like), build


@intrinsic
def write(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, array, *values[:2])[0], align=1)

    return types.void(array, types.intp, _Vector(array.dtype)), build


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Ask for an entry that will soon be read. An index past the end does no harm."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = builder.bitcast(_address(context, builder, array, *values)[0], cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INT, _INT, _INT])
        reading, second_cache, data = map(_INT, (0, 2, 1))
        builder.call(
            cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0"),
            [address, reading, second_cache, data],
        )

    return types.void(array, types.intp), build


@intrinsic
def repeat(_: Any, number: Any, like: Any) -> Any:
    """A number in every lane, as the floats of the array `like`."""
    kind = _Vector(like.dtype)
    return kind(like.dtype, like), lambda context, builder, _, values: _widened(
        context, builder, values[0], like.dtype, kind
    )


@intrinsic
def add_product(_: Any, base: Any, left: Any, right: Any) -> Any:
    """Rounded once where the processor can, and so not the same on every one."""
    return _instruction(base, base, base, base)(
        lambda builder, base, left, right: builder.fadd(
            base, builder.fmul(left, right, flags=["contract"]), flags=["contract"]
        )
    )
