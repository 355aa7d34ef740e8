"""How kernels are written: annotated functions over pointers and structs, and a few intrinsics.

Pointers are not bounds-checked; `workspace.py` states every buffer's length.
"""

import operator
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple, TypeVar

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    lower_builtin,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
    type_callable,
)

from lqpbench.native.structs import Doubles, Integers, Singles

_Function = TypeVar("_Function", bound=Callable[..., Any])
# Callers leave out the first parameter, the typing context, which no annotation can say.
intrinsic: Any = extending.intrinsic
_NUMBA_TYPES: dict[Any, types.Type] = {
    int: types.int64,
    bool: types.int64,
    float: types.float64,
    None: types.void,
    Doubles: types.CPointer(types.float64),
    Singles: types.CPointer(types.float32),
    Integers: types.CPointer(types.int32),
}


class Declaration(NamedTuple):
    function: Callable[..., Any]
    symbol: str
    signature: Any
    primitive: bool
    strict: bool


DECLARED: list[Declaration] = []


class StructType(types.Type):
    def __init__(self, declared: type) -> None:
        self.fields = {name: _numba_type(hint) for name, hint in declared.__annotations__.items()}
        super().__init__(declared.__name__)


def kernel(function: _Function) -> _Function:
    """Declare `function` for compiling. Its sums may be reordered and fused."""
    return _declare(function, primitive=False, strict=False)


def primitive(function: _Function) -> _Function:
    """A kernel that may be inlined, and that writes to nothing that another argument reaches."""
    return _declare(function, primitive=True, strict=False)


def strict_kernel(function: _Function) -> _Function:
    """A kernel in which every operation rounds as written."""
    return _declare(function, primitive=False, strict=True)


def in_precision(function: _Function, pointer: type) -> _Function:
    """A kernel of `function`, with `pointer` in place of its type variable."""
    return _declare(function, primitive=False, strict=False, generic=pointer)


def _declare(function: Any, primitive: bool, strict: bool, generic: type | None = None) -> Any:
    hints = function.__annotations__.values()
    *arguments, result = (_numba_type(generic if type(h) is TypeVar else h) for h in hints)
    # The module's name keeps a kernel such as `read` apart from the C library's.
    symbol = f"{function.__module__}.{function.__name__}{generic.__name__ if generic else ''}"
    DECLARED.append(Declaration(function, symbol, result(*arguments), primitive, strict))
    return types.ExternalFunction(symbol, result(*arguments))


def add_annotation(hint: Any, meaning: types.Type) -> None:
    _NUMBA_TYPES[hint] = meaning


@cache
def _numba_type(hint: Any) -> types.Type:
    return _NUMBA_TYPES[hint] if hint in _NUMBA_TYPES else StructType(hint)


register_model(StructType)(models.OpaqueModel)


@infer_getattr
class _StructFields(AttributeTemplate):
    key = StructType

    def generic_resolve(self, struct_type: StructType, name: str) -> Any:  # type: ignore[override]
        return struct_type.fields.get(name)


def _field(context: Any, builder: Any, struct_type: StructType, value: Any, name: str) -> Any:
    field_type = context.get_value_type(struct_type.fields[name])
    index = ir.IntType(64)(list(struct_type.fields).index(name))
    return builder.gep(builder.bitcast(value, field_type.as_pointer()), [index], inbounds=True)


@lower_getattr_generic(StructType)
def _read_field(context: Any, builder: Any, struct_type: StructType, value: Any, name: str) -> Any:
    loaded = builder.load(_field(context, builder, struct_type, value, name))
    if isinstance(struct_type.fields[name], types.CPointer):
        # Without this promise the pointer is read again after every store, and no loop vectorises.
        loaded.set_metadata("invariant.load", builder.module.add_metadata([]))
    return loaded


@lower_setattr_generic(StructType)
def _write_field(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    struct_type, given_type = signature.args
    value = context.cast(builder, arguments[1], given_type, struct_type.fields[name])
    builder.store(value, _field(context, builder, struct_type, arguments[0], name))


@type_callable(operator.add)
def _type_pointer_sum(_: Any) -> Any:
    def typer(pointer: Any, count: Any) -> Any:
        advances = isinstance(pointer, types.CPointer | StructType) and isinstance(
            count, types.Integer
        )
        return pointer(pointer, types.int64) if advances else None

    return typer


@lower_builtin(operator.add, types.CPointer, types.int64)
def _advance_pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.gep(arguments[0], [arguments[1]], inbounds=True)


@lower_builtin(operator.add, StructType, types.int64)
def _advance_struct(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    size = arguments[1].type(8 * len(signature.args[0].fields))
    return builder.gep(arguments[0], [builder.mul(arguments[1], size)])


@intrinsic
def is_given(_: Any, pointer: Any) -> Any:
    """Whether the pointer is not null."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return cgutils.is_not_null(builder, arguments[0])

    return types.boolean(pointer), generate


@intrinsic
def as_singles(_: Any, pointer: Any) -> Any:
    """The same memory, read as float32."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], ir.FloatType().as_pointer())

    return _NUMBA_TYPES[Singles](pointer), generate


@intrinsic
def doubles_at(_: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], ir.DoubleType().as_pointer())

    return _NUMBA_TYPES[Doubles](types.int64), generate


@intrinsic
def reference(_: Any, value: Any) -> Any:
    """A pointer to a copy of `value` on the stack, as Fortran wants. Integers become int32."""
    item = types.int32 if isinstance(value, types.Integer) else value

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return cgutils.alloca_once_value(builder, arguments[0])

    return types.CPointer(item)(item), generate


@intrinsic
def four_doubles(_: Any) -> Any:
    """A pointer to room for four float64 on the stack."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return cgutils.alloca_once(builder, ir.DoubleType(), size=4)

    return _NUMBA_TYPES[Doubles](), generate


@intrinsic
def fetch_and_add(_: Any, counter: Any, amount: Any) -> Any:
    """Add to `counter[0]` atomically, and return what it held."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.atomic_rmw("add", *arguments, "monotonic")

    return types.int32(counter, types.int32), generate


@intrinsic
def bits_of(_: Any, value: Any) -> Any:
    """A float64's bits. They order as positive numbers do, and their maximum vectorises."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], ir.IntType(64))

    return types.int64(types.float64), generate


@intrinsic
def from_bits(_: Any, bits: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], ir.DoubleType())

    return types.float64(types.int64), generate


@intrinsic
def power_of_two_below(_: Any, value: Any) -> Any:
    """The largest power of two up to a positive float64: its exponent bits alone."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.bitcast(arguments[0], ir.IntType(64))
        return builder.bitcast(builder.and_(bits, bits.type(0x7FF << 52)), ir.DoubleType())

    return types.float64(types.float64), generate
