"""Memory for large outputs and workspaces, used again once its last owner has let go.

Fresh pages must be cleared by the system, which for a batch of gradients takes longer than
computing them. Spare blocks are marked free, so the system takes them back if it runs short.
"""

import mmap
import weakref
from collections import deque
from contextlib import suppress
from math import prod

import numpy as np
import torch
from torch import Tensor

# Smaller blocks are recycled by malloc.
_SMALLEST_BYTES = 1 << 22
_CAN_ADVISE = hasattr(mmap, "MADV_FREE") and hasattr(mmap, "MADV_HUGEPAGE")
_NUMPY_TYPES: dict[torch.dtype, np.dtype] = {
    torch.float64: np.dtype(np.float64),
    torch.float32: np.dtype(np.float32),
}

# By size. No lock: a finaliser may run anywhere, and each change is one atomic call.
_spare: dict[int, list[mmap.mmap]] = {}
_recent_sizes: deque[int] = deque(maxlen=16)


def empty_tensor(shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    return torch.from_numpy(empty_array(shape, _NUMPY_TYPES[dtype]))


def empty_array(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    size = prod(shape) * dtype.itemsize
    if size < _SMALLEST_BYTES or not _CAN_ADVISE:
        return np.empty(shape, dtype)
    try:
        block = _spare[size].pop()
    except (KeyError, IndexError):
        block = _fresh_block(size)
    array: np.ndarray = np.ndarray(shape, dtype, block)
    weakref.finalize(array, _set_aside, block).atexit = False
    return array


def release_spare_blocks() -> None:
    _spare.clear()


def _fresh_block(size: int) -> mmap.mmap:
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
