"""The bytes that an autograd graph keeps for its backward pass."""

import gc
from collections.abc import Iterable, Iterator
from functools import cache
from types import FunctionType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import FunctionCtx

# How many references away from a custom function's `ctx` an array still counts as kept by it.
_REACH = 8


def saved_bytes(output: Tensor, inputs: Iterable[Tensor]) -> int:
    """The bytes of the tensors and arrays that `output`'s graph holds, apart from `inputs`.

    Each buffer counts once. What a compiled library holds in its own structures cannot be seen.
    """
    buffers = dict(_buffer(array) for array in _arrays(_held(output)))
    own = [_buffer(tensor) for tensor in inputs]
    return sum(
        size
        for address, size in buffers.items()
        if not any(start <= address < start + length for start, length in own)
    )


def _held(output: Tensor) -> list[Any]:
    held: list[Any] = []
    nodes, seen = [output.grad_fn], set()
    while nodes:
        if (node := nodes.pop()) is None or node in seen:
            continue
        seen.add(node)
        nodes.extend(parent for parent, _ in node.next_functions)
        if isinstance(node, FunctionCtx):
            held += [node.saved_tensors, vars(node)]  # type: ignore[attr-defined]
        else:
            held += [getattr(node, name) for name in _saved_names(type(node))]
    return held


@cache
def _saved_names(kind: type) -> list[str]:
    return [name for name in dir(kind) if name.startswith("_saved_")]


def _arrays(level: list[Any]) -> Iterator[Tensor | np.ndarray]:
    seen: dict[int, Any] = {}
    for _ in range(_REACH):
        fresh = {id(item): item for item in level if id(item) not in seen}
        seen |= fresh
        level = []
        for item in fresh.values():
            if isinstance(item, np.ndarray) or _is_dense(item):
                yield item
            elif isinstance(item, FunctionType):
                level += item.__closure__ or ()
            elif not isinstance(item, type | ModuleType):
                level += gc.get_referents(item)


def _is_dense(item: Any) -> bool:
    return isinstance(item, Tensor) and item.layout is torch.strided


def _buffer(array: Tensor | np.ndarray) -> tuple[int, int]:
    """The address and size of the memory that a tensor or an array is a view of."""
    while isinstance(array, np.ndarray) and isinstance(array.base, np.ndarray | Tensor):
        array = array.base
    if isinstance(array, np.ndarray):
        return array.ctypes.data, array.nbytes
    storage = array.untyped_storage()
    return storage.data_ptr(), storage.nbytes()
