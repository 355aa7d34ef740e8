"""The types that Python and the kernels share: pointers, and structs passed by address."""

import ctypes
from typing import TYPE_CHECKING, Any, Generic, Self, TypeVar

_Item = TypeVar("_Item")


class _Pointer(Generic[_Item]):
    """An annotation for kernels: `x[i]` reads or writes, and `x + i` points i items further."""

    if TYPE_CHECKING:

        def __getitem__(self, index: int) -> _Item: ...
        def __setitem__(self, index: int, value: _Item) -> None: ...
        def __add__(self, count: int) -> Self: ...


class Doubles(_Pointer[float]): ...


class Singles(_Pointer[float]): ...


class Integers(_Pointer[int]): ...


class Lanes(_Pointer[Any]):
    """Points to vectors of float64 with one number for each member of a group: see `lanes.py`."""


class Struct(ctypes.Structure):
    """Named 8-byte fields. Kernels may assign its numbers, but not its pointers."""

    if TYPE_CHECKING:

        def __add__(self, count: int) -> Self: ...


def struct(declared: type[_Item]) -> type[_Item]:
    """Lay out a `Struct` from its annotations."""
    declared._fields_ = [  # type: ignore[attr-defined]
        (name, ctypes.c_double if hint is float else ctypes.c_int64)
        for name, hint in declared.__annotations__.items()
    ]
    return declared
