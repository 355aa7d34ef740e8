"""Intrinsics on a line: 64 bytes of float32 or float64, held in vector registers.

LLVM maps a line onto whatever registers the processor has.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, register_model

from lqpbench.native.language import intrinsic

_LINE_BITS = 512
_FUSED = ("contract",)
# Products of smaller float32 are subnormal, and those are slow on many processors.
_NEGLIGIBLE_SINGLE = 1e-15


class _Line(types.Type):
    def __init__(self, item: types.Float) -> None:
        self.item = item
        super().__init__(f"line({item})")


@register_model(_Line)
class _LineModel(models.PrimitiveModel):
    def __init__(self, manager: Any, line: _Line) -> None:
        item = manager.lookup(line.item).get_value_type()
        super().__init__(manager, line, ir.VectorType(item, _LINE_BITS // line.item.bitwidth))


def _load(builder: Any, pointer: Any, vector: ir.VectorType) -> Any:
    return builder.load(builder.bitcast(pointer, vector.as_pointer()), align=4)


def _repeated(builder: Any, value: Any, vector: ir.VectorType) -> Any:
    first = builder.insert_element(vector(ir.Undefined), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), vector.count)(None))


@intrinsic
def line_length(_: Any, pointer: Any) -> Any:
    """How many of the pointer's items fill a line."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return ir.IntType(64)(_LINE_BITS // pointer.dtype.bitwidth)

    return types.int64(pointer), generate


@intrinsic
def line_at(_: Any, pointer: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _load(builder, arguments[0], context.get_value_type(signature.return_type))

    return _Line(pointer.dtype)(pointer), generate


@intrinsic
def put_line(_: Any, pointer: Any, line: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        target, value = arguments
        builder.store(value, builder.bitcast(target, value.type.as_pointer()), align=4)

    return types.void(pointer, _Line(pointer.dtype)), generate


@intrinsic
def copy_line(_: Any, pointer: Any, doubles: Any) -> Any:
    """Fill the line at `pointer` from float64."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vector = context.get_value_type(_Line(pointer.dtype))
        value = _load(builder, arguments[1], ir.VectorType(ir.DoubleType(), vector.count))
        if value.type != vector:
            value = builder.fptrunc(value, vector)
            below = builder.fcmp_ordered("<", value, vector(_NEGLIGIBLE_SINGLE))
            above = builder.fcmp_ordered(">", value, vector(-_NEGLIGIBLE_SINGLE))
            value = builder.select(builder.and_(below, above), vector(0.0), value)
        builder.store(value, builder.bitcast(arguments[0], vector.as_pointer()), align=4)

    return types.void(pointer, doubles), generate


@intrinsic
def prefetch(_: Any, pointer: Any) -> Any:
    """Start to bring the line at `pointer` into the cache. Any address is allowed."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        word, address = ir.IntType(32), builder.bitcast(arguments[0], ir.IntType(8).as_pointer())
        shape = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, shape, "llvm.prefetch.p0")
        builder.call(function, [address, word(0), word(2), word(1)])  # for reading, L2, data

    return types.void(pointer), generate


@intrinsic
def times(_: Any, factor: Any, line: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        number, value = arguments
        return builder.fmul(_repeated(builder, number, value.type), value)

    return line(line.item, line), generate


@intrinsic
def less(_: Any, line: Any, factor: Any, other: Any) -> Any:
    """line - factor * other."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value, number, taken = arguments
        product = builder.fmul(_repeated(builder, number, value.type), taken, flags=_FUSED)
        return builder.fsub(value, product, flags=_FUSED)

    return line(line, line.item, line), generate
