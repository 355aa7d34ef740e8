"""Intrinsics on a line: 64 bytes of float32 or float64, held in vector registers.

LLVM maps a line onto whatever registers the processor has.
"""

from itertools import chain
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


def _store(builder: Any, pointer: Any, value: Any) -> None:
    builder.store(value, builder.bitcast(pointer, value.type.as_pointer()), align=4)


def _shuffled(builder: Any, first: Any, second: Any, places: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(ir.IntType(32), len(places))(places))


def _clipped(builder: Any, value: Any, lower: Any, upper: Any) -> Any:
    value = builder.select(builder.fcmp_ordered(">", value, lower), value, lower)
    return builder.select(builder.fcmp_ordered("<", value, upper), value, upper)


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
def widened_line(_: Any, singles: Any) -> Any:
    """A line of float64, from half a line of float32."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = context.get_value_type(signature.return_type)
        narrow = _load(builder, arguments[0], ir.VectorType(ir.FloatType(), vector.count))
        return builder.fpext(narrow, vector)

    return _Line(types.float64)(singles), generate


@intrinsic
def put_line(_: Any, pointer: Any, line: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        _store(builder, *arguments)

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
        _store(builder, arguments[0], value)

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


def _row_at(builder: Any, first: Any, step: Any, i: int) -> Any:
    return builder.gep(first, [builder.mul(step, step.type(i))])


def _load_block(builder: Any, first: Any, step: Any) -> list[Any]:
    vector = ir.VectorType(ir.DoubleType(), 8)
    return [_load(builder, _row_at(builder, first, step, i), vector) for i in range(8)]


def _store_block(builder: Any, first: Any, step: Any, rows: list[Any]) -> None:
    for i, row in enumerate(rows):
        _store(builder, _row_at(builder, first, step, i), row)


def _transposed(builder: Any, rows: list[Any]) -> list[Any]:
    """By three perfect shuffles."""
    halves = [[at + i // 2 + 8 * (i % 2) for i in range(8)] for at in (0, 4)]
    for _ in range(3):
        rows = [_shuffled(builder, rows[i], rows[i + 4], half) for i in range(4) for half in halves]
    return rows


@intrinsic
def transpose_block(_: Any, lines: Any, doubles: Any, step: Any) -> Any:
    """Fill eight lines with the columns of 8 x 8 float64, whose rows are `step` apart."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        target, source, step = arguments
        columns = _transposed(builder, _load_block(builder, source, step))
        _store_block(builder, target, step.type(8), columns)

    return types.void(lines, doubles, types.int64), generate


@intrinsic
def narrow_block(_: Any, singles: Any, mirror: Any, width: Any, doubles: Any, step: Any) -> Any:
    """Write 8 x 8 float64 with rows `step` apart as float32 with rows `width` apart, and their
    transpose at `mirror`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        target, mirror, width, source, step = arguments
        narrow = ir.VectorType(ir.FloatType(), 8)
        rows = [builder.fptrunc(row, narrow) for row in _load_block(builder, source, step)]
        _store_block(builder, target, width, rows)
        _store_block(builder, mirror, width, _transposed(builder, rows))

    return types.void(singles, mirror, types.int64, doubles, types.int64), generate


@intrinsic
def substitute_within(_: Any, line: Any, lower: Any, upper: Any, rows: Any) -> Any:
    """Forward substitution in which each item is clipped before it acts on the later ones.

    `rows` points to a strictly upper triangle, a line for each row. The result is not clipped.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value, lower, upper, rows = arguments
        count = value.type.count
        for i in range(count - 1):
            clipped = _clipped(builder, value, lower, upper)
            item = _shuffled(builder, clipped, clipped, [i] * count)
            row = _load(builder, builder.gep(rows, [ir.IntType(64)(i * count)]), value.type)
            value = builder.fsub(value, builder.fmul(item, row, flags=_FUSED), flags=_FUSED)
        return value

    return line(line, line, line, rows), generate


@intrinsic
def product(_: Any, line: Any, other: Any) -> Any:
    """Item by item."""
    return line(line, line), lambda _, builder, __, lines: builder.fmul(*lines)


@intrinsic
def clip(_: Any, line: Any, lower: Any, upper: Any) -> Any:
    """NaN becomes `lower`."""
    return line(line, line, line), lambda _, builder, __, lines: _clipped(builder, *lines)


@intrinsic
def total(_: Any, line: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value = arguments[0]
        while (half := value.type.count // 2) > 0:
            parts = (list(range(first, first + half)) for first in (0, half))
            value = builder.fadd(*(_shuffled(builder, value, value, part) for part in parts))
        return builder.extract_element(value, ir.IntType(32)(0))

    return line.item(line), generate


def tile_update(height: int, count: int) -> Any:
    """An intrinsic `(one, other, left, first, end)` on the first `count` of two strips of lines.

    From line end + i of a strip, for each i below `height`, it takes item i of `left`'s line k
    times the strip's own line k, for each k from `first` up to `end`.
    """

    @intrinsic
    def update(_: Any, one: Any, other: Any, left: Any, first: Any, end: Any) -> Any:
        return types.void(one, one, one, types.int64, types.int64), generate

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        strips, (left, first, end) = arguments[:count], arguments[2:]
        vector = context.get_value_type(_Line(signature.args[0].dtype))

        def at(strip: Any, line: Any, items: int = 0) -> Any:
            start = builder.gep(strip, [builder.mul(line, line.type(vector.count))])
            return builder.gep(start, [line.type(items)])

        places = [[at(strip, end, i * vector.count) for strip in strips] for i in range(height)]
        tile = [
            [cgutils.alloca_once_value(builder, _load(builder, place, vector)) for place in row]
            for row in places
        ]
        with cgutils.for_range(builder, end, start=first) as loop:
            lines = [_load(builder, at(strip, loop.index), vector) for strip in strips]
            for i, row in enumerate(tile):
                factor = _repeated(builder, builder.load(at(left, loop.index, i)), vector)
                for held, line in zip(row, lines, strict=True):
                    taken = builder.fmul(factor, line, flags=_FUSED)
                    builder.store(builder.fsub(builder.load(held), taken, flags=_FUSED), held)
        for place, held in zip(chain(*places), chain(*tile), strict=True):
            _store(builder, place, builder.load(held))

    return update
