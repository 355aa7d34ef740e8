"""Memory for large outputs and workspaces, used again once its last owner has let go.

Fresh pages must be cleared by the system, which for a batch of gradients takes longer than
computing them. Large spare blocks are marked free, so the system takes them back if it runs short.
Of the middling ones only the last few are kept.
"""

import mmap
import weakref
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from math import prod
from typing import Any

import numpy as np
import torch
from torch import Tensor

# Malloc recycles small blocks, but tends to give middling ones back to the system.
_MIDDLING_BYTES, _LARGE_BYTES = 1 << 16, 1 << 22
_CAN_ADVISE = hasattr(mmap, "MADV_FREE") and hasattr(mmap, "MADV_HUGEPAGE")
_NUMPY_TYPES: dict[torch.dtype, np.dtype] = {
    torch.float64: np.dtype(np.float64),
    torch.float32: np.dtype(np.float32),
}


class _Middling(np.ndarray):
    """A type of its own, so that a view of an array in it keeps that array alive."""


# No lock: a finaliser may run anywhere, and each change is one atomic call.
_spare_middling: deque[_Middling] = deque(maxlen=12)
_spare: dict[int, list[mmap.mmap]] = {}  # by size
_recent_sizes: deque[int] = deque(maxlen=16)


def empty_tensor(shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    return torch.from_numpy(empty_array(shape, _NUMPY_TYPES[dtype]))


def empty_array(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    size = prod(shape) * dtype.itemsize
    if size < _MIDDLING_BYTES or not _CAN_ADVISE:
        return np.empty(shape, dtype)
    if size < _LARGE_BYTES:
        return _lend(_middling_block(size), shape, dtype, _spare_middling.append)
    return _lend(_large_block(size), shape, dtype, _set_aside)


def release_spare_blocks() -> None:
    _spare.clear()
    _spare_middling.clear()


def _lend(
    block: Any, shape: tuple[int, ...], dtype: np.dtype, take_back: Callable[[Any], None]
) -> np.ndarray:
    array: np.ndarray = np.ndarray(shape, dtype, block)
    weakref.finalize(array, take_back, block).atexit = False
    return array


def _middling_block(size: int) -> _Middling:
    with suppress(IndexError):
        for _ in range(len(_spare_middling)):
            block = _spare_middling.pop()
            if block.size == size:
                return block
            _spare_middling.appendleft(block)
    return _Middling(size, np.uint8)


def _large_block(size: int) -> mmap.mmap:
    with suppress(KeyError, IndexError):
        return _spare[size].pop()
    # When shapes keep changing, blocks must not pile up.
    if size not in _recent_sizes:
        _recent_sizes.append(size)
        release_spare_blocks()
    try:
        block = mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE)
    except OSError as error:
        raise MemoryError(f"{size:,} bytes could not be allocated; use a smaller batch.") from error
    # Huge pages make first touches several times cheaper.
    with suppress(OSError):
        block.madvise(mmap.MADV_HUGEPAGE)
    return block


def _set_aside(block: mmap.mmap) -> None:
    with suppress(OSError):
        block.madvise(mmap.MADV_FREE)
        _spare.setdefault(len(block), []).append(block)
