"""How kernels are declared: annotated functions over pointers and structs, compiled by numba.

Each kernel is compiled once, as a C function, and other kernels call it by symbol. Ordinary
`njit` functions are optimised again inside every caller, which multiplies the compile time.
Pointers are not bounds-checked; `workspace.py` states every buffer's length.
"""

import ctypes
import hashlib
import operator
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, Generic, Self, TypeVar, get_type_hints

import numba
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    intrinsic,
    lower_builtin,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
    type_callable,
)

_Item = TypeVar("_Item")
_Function = TypeVar("_Function", bound=Callable[..., Any])


class _Pointer(Generic[_Item]):
    """An annotation for kernels: `x[i]` reads or writes, and `x + i` points i items further."""

    __getitem__: Callable[[Self, int], _Item]
    __setitem__: Callable[[Self, int, _Item], None]
    __add__: Callable[[Self, int], Self]


class Doubles(_Pointer[float]): ...


class Singles(_Pointer[float]): ...


class Integers(_Pointer[int]): ...


class Struct(ctypes.Structure):
    """Named 8-byte fields, filled in Python and passed to kernels by address."""


class _StructType(types.Type):
    def __init__(self, name: str, fields: dict[str, types.Type]) -> None:
        self.fields = fields
        super().__init__(name)


# fastmath=True would also assume that there is no NaN or infinity.
_SAFE_FASTMATH = frozenset({"reassoc", "contract", "nsz", "arcp"})
_NUMBA_TYPES: dict[Any, types.Type] = {
    int: types.int64,
    bool: types.int64,
    float: types.float64,
    type(None): types.void,
    Doubles: types.CPointer(types.float64),
    Singles: types.CPointer(types.float32),
    Integers: types.CPointer(types.int32),
}
_compiled: dict[types.ExternalFunction, Any] = {}
_announced = False


def _sources_digest() -> str:
    layer = Path(__file__).parents[1]
    sources = [Path(__file__), layer / "tuning.py", layer / "record.py"]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]


# numba's cache watches only a kernel's own file, but keys on its argument types. Naming structs
# after the files whose constants are compiled in makes an edit there recompile.
_SOURCES_DIGEST = _sources_digest()


def struct(declared: type[_Item]) -> type[_Item]:
    """Lay out a `Struct` from its annotations. Kernels may assign its numbers, not its pointers."""
    hints = get_type_hints(declared)
    declared._fields_ = [  # type: ignore[attr-defined]
        (name, ctypes.c_double if hint is float else ctypes.c_int64) for name, hint in hints.items()
    ]
    fields = {name: _NUMBA_TYPES[hint] for name, hint in hints.items()}
    digest = hashlib.sha256(f"{fields}{_SOURCES_DIGEST}".encode()).hexdigest()[:12]
    _NUMBA_TYPES[declared] = _StructType(f"{declared.__name__}_{digest}", fields)
    return declared


def kernel(function: _Function) -> _Function:
    """Compile `function` for its annotated types, letting sums be reordered and fused."""
    return _compile(function, _SAFE_FASTMATH)


def strict_kernel(function: _Function) -> _Function:
    """Like `kernel`, but every operation rounds as written."""
    return _compile(function, frozenset())


def entry_point(compiled: Callable[..., Any], arguments: int) -> Callable[..., int]:
    """A kernel of integers and struct addresses, as a Python callable that releases the GIL."""
    prototype = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_int64] * arguments)
    return prototype(_compiled[compiled].address)


def external(name: str, address: int, signature: Any) -> Any:
    """Make the C function at `address` callable from kernels, without baking in the address."""
    binding.add_symbol(name, address)
    return types.ExternalFunction(name, signature)


def _compile(function: Any, fastmath: frozenset[str]) -> Any:
    *arguments, result = (_NUMBA_TYPES[hint] for hint in get_type_hints(function).values())
    signature = result(*arguments)
    options = {"fastmath": set(fastmath), "error_model": "numpy", "_nrt": False}
    try:
        compiled = numba.cfunc(signature, cache=True, **options)(function)
    except (RuntimeError, OSError):
        # No cache folder is writable, or the disk is full.
        compiled = numba.cfunc(signature, **options)(function)
    if not compiled.cache_hits:
        _announce_compiling()
    symbol = external(f"{function.__module__}.{function.__name__}", compiled.address, signature)
    _compiled[symbol] = compiled
    return symbol


def _announce_compiling() -> None:
    global _announced
    if not _announced:
        _announced = True
        print(
            "lqpbench: compiling the solver for this machine, which takes some seconds. "
            "Later runs reuse it if the package folder or NUMBA_CACHE_DIR is writable.",
            file=sys.stderr,
            flush=True,
        )


register_model(_StructType)(models.OpaqueModel)


@infer_getattr
class _StructFields(AttributeTemplate):
    key = _StructType

    def generic_resolve(self, struct_type: _StructType, name: str) -> types.Type | None:
        return struct_type.fields.get(name)


def _field(context: Any, builder: Any, struct_type: _StructType, value: Any, name: str) -> Any:
    field_type = context.get_value_type(struct_type.fields[name])
    index = ir.IntType(64)(list(struct_type.fields).index(name))
    return builder.gep(builder.bitcast(value, field_type.as_pointer()), [index], inbounds=True)


@lower_getattr_generic(_StructType)
def _read_field(context: Any, builder: Any, struct_type: _StructType, value: Any, name: str) -> Any:
    loaded = builder.load(_field(context, builder, struct_type, value, name))
    if isinstance(struct_type.fields[name], types.CPointer):
        # Without this promise the pointer is read again after every store, and no loop vectorises.
        loaded.set_metadata("invariant.load", builder.module.add_metadata([]))
    return loaded


@lower_setattr_generic(_StructType)
def _write_field(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    struct_type, given_type = signature.args
    value = context.cast(builder, arguments[1], given_type, struct_type.fields[name])
    builder.store(value, _field(context, builder, struct_type, arguments[0], name))


@type_callable(operator.add)
def _type_pointer_sum(_: Any) -> Any:
    def typer(pointer: Any, count: Any) -> Any:
        advances = isinstance(pointer, types.CPointer) and isinstance(count, types.Integer)
        return pointer(pointer, types.int64) if advances else None

    return typer


@lower_builtin(operator.add, types.CPointer, types.int64)
def _advance_pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.gep(arguments[0], [arguments[1]], inbounds=True)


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
def reference(_: Any, value: Any) -> Any:
    """A pointer to a copy of `value` on the stack, as Fortran wants. Integers become int32."""
    item = types.int32 if isinstance(value, types.Integer) else value

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return cgutils.alloca_once_value(builder, arguments[0])

    return types.CPointer(item)(item), generate


@intrinsic
def fetch_and_add(_: Any, counter: Any, amount: Any) -> Any:
    """Add to `counter[0]` atomically, and return what it held."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.atomic_rmw("add", *arguments, "monotonic")

    return types.int32(counter, types.int32), generate


@intrinsic
def power_of_two_below(_: Any, value: Any) -> Any:
    """The largest power of two up to a positive float64: its exponent bits alone."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.bitcast(arguments[0], ir.IntType(64))
        return builder.bitcast(builder.and_(bits, bits.type(0x7FF << 52)), ir.DoubleType())

    return types.float64(types.float64), generate
