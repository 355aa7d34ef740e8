"""One float64 for each member of a group, side by side in a vector, with Python's operators.

A kernel written with `Lane` solves `WIDTH` members at once. They cannot branch apart, so a
comparison gives a `Mask` for `where`, and a loop goes on while `any_of` them need it.
"""

import operator
from collections.abc import Callable
from types import FunctionType
from typing import TYPE_CHECKING, Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typeconv import Conversion
from numba.extending import lower_builtin, lower_cast, models, register_model, type_callable

from lqpbench.native import target
from lqpbench.native.language import add_annotation, intrinsic, primitive
from lqpbench.native.structs import Lanes

WIDTH = target.LANES

if TYPE_CHECKING:
    Lane: TypeAlias = Any
    Mask: TypeAlias = Any
else:
    Lane, Mask = type("Lane", (), {}), type("Mask", (), {})


def _widened(item: ir.Type) -> ir.Type:
    """A group of one is a plain number, so that LLVM can vectorise its loops."""
    return item if WIDTH == 1 else ir.VectorType(item, WIDTH)


_DOUBLES, _BITS, _WORDS = map(_widened, (ir.DoubleType(), ir.IntType(1), ir.IntType(64)))


class _Vector(types.Type):
    """A single number or truth value converts to it, as the same in every lane."""

    def __init__(self, name: str, held_as: ir.Type, single: Any) -> None:
        self.held_as, self.single = held_as, single
        super().__init__(name)

    def can_convert_from(self, context: Any, other: Any) -> Any:
        return Conversion.safe if isinstance(other, self.single) else None

    def unify(self, context: Any, other: Any) -> Any:
        return self if isinstance(other, self.single) else None


_LANE = _Vector("lane", _DOUBLES, types.Float | types.Integer)
_MASK = _Vector("mask", _BITS, types.Boolean)
add_annotation(Lane, _LANE)
add_annotation(Mask, _MASK)
add_annotation(Lanes, types.CPointer(_LANE))


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        super().__init__(manager, vector, vector.held_as)


@lower_cast(types.Boolean, _Vector)
@lower_cast(types.Number, _Vector)
def _repeat(context: Any, builder: Any, given: Any, vector: _Vector, value: Any) -> Any:
    value = context.cast(builder, value, given, types.float64 if vector is _LANE else types.boolean)
    if WIDTH == 1:
        return value
    first = builder.insert_element(vector.held_as(ir.Undefined), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _widened(ir.IntType(32))(None))


def _overload(function: Any, signature: Any, emit: Callable[..., Any]) -> None:
    """Give a Python operator a meaning when one of its operands is a vector."""

    def choose(*operands: Any) -> Any:
        return signature if signature.args[0] in operands else None

    unary = len(signature.args) == 1
    type_callable(function)(lambda _: (lambda a: choose(a)) if unary else lambda a, b: choose(a, b))
    lower_builtin(function, *signature.args)(lambda _, builder, __, values: emit(builder, *values))


def _function(signature: Any, emit: Callable[..., Any]) -> Any:
    def typer(*_: Any) -> Any:
        return signature, lambda _, builder, __, values: emit(builder, *values)

    # Numba counts the parameters.
    typers = (lambda _, a: typer(), lambda _, a, b: typer(), lambda _, a, b, c: typer())
    return intrinsic(typers[len(signature.args) - 1])


def _builtin(name: str) -> Callable[..., Any]:
    def emit(builder: Any, value: Any) -> Any:
        symbol = f"llvm.{name}.{'' if WIDTH == 1 else f'v{WIDTH}'}f64"
        shape = ir.FunctionType(_DOUBLES, [_DOUBLES])
        return builder.call(cgutils.get_or_insert_function(builder.module, shape, symbol), [value])

    return emit


def _comparison(sign: str) -> Callable[..., Any]:
    """Only != holds for NaN."""
    compare = ir.IRBuilder.fcmp_unordered if sign == "!=" else ir.IRBuilder.fcmp_ordered
    return lambda builder, left, right: compare(builder, sign, left, right)


def _extreme(sign: str) -> Callable[..., Any]:
    return lambda builder, kept, new: builder.select(
        builder.fcmp_ordered(sign, new, kept), new, kept
    )


def _any(builder: Any, mask: Any) -> Any:
    bits = builder.bitcast(mask, ir.IntType(WIDTH))
    return builder.icmp_unsigned("!=", bits, bits.type(0))


def _exponent(builder: Any, value: Any) -> Any:
    biased = builder.lshr(builder.bitcast(value, _WORDS), _WORDS(52))
    return builder.sitofp(builder.sub(biased, _WORDS(1023)), _DOUBLES)


def _two_to(builder: Any, power: Any) -> Any:
    biased = builder.fptosi(builder.fadd(power, _DOUBLES(1023.5)), _WORDS)
    return builder.bitcast(builder.shl(biased, _WORDS(52)), _DOUBLES)


for _name, _method in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    for _operator in (getattr(operator, _name), getattr(operator, f"i{_name}")):
        _overload(_operator, _LANE(_LANE, _LANE), getattr(ir.IRBuilder, _method))
for _name, _sign in zip(
    ("lt", "le", "gt", "ge", "eq", "ne"), ["<", "<=", ">", ">=", "==", "!="], strict=True
):
    _overload(getattr(operator, _name), _MASK(_LANE, _LANE), _comparison(_sign))
for _operator in (operator.and_, operator.iand):
    _overload(_operator, _MASK(_MASK, _MASK), ir.IRBuilder.and_)
for _operator in (operator.or_, operator.ior):
    _overload(_operator, _MASK(_MASK, _MASK), ir.IRBuilder.or_)
_overload(operator.invert, _MASK(_MASK), lambda builder, mask: builder.xor(mask, _BITS(1)))
_overload(operator.neg, _LANE(_LANE), ir.IRBuilder.fneg)
_overload(abs, _LANE(_LANE), _builtin("fabs"))


def in_lanes(formula: Any) -> Any:
    """A primitive of a function whose arguments and result are all annotated as one number."""
    twin = FunctionType(formula.__code__, formula.__globals__)
    twin.__annotations__ = dict.fromkeys(formula.__annotations__, Lane)
    return primitive(twin)


where = _function(_LANE(_MASK, _LANE, _LANE), ir.IRBuilder.select)
any_of = _function(types.boolean(_MASK), _any)
root = _function(_LANE(_LANE), _builtin("sqrt"))
# Both pass over a NaN in their second argument.
larger = _function(_LANE(_LANE, _LANE), _extreme(">"))
smaller = _function(_LANE(_LANE, _LANE), _extreme("<"))
# The whole part of a positive number's logarithm to base 2, and 2 to the nearest whole power.
exponent = _function(_LANE(_LANE), _exponent)
two_to = _function(_LANE(_LANE), _two_to)
# The memory of some vectors as numbers: lane l of vector i is at i * WIDTH + l.
numbers = _function(
    types.CPointer(types.float64)(types.CPointer(_LANE)),
    lambda builder, pointer: builder.bitcast(pointer, ir.DoubleType().as_pointer()),
)
