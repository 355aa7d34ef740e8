"""Running a kernel on several threads, with single-threaded LAPACK inside."""

import ctypes
import os
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from pathlib import Path
from typing import Any

import torch

from lqpbench.native.blas import SerialBlas
from lqpbench.native.library import Kernel

_PROCESS_STATUS = Path("/proc/self/stat")
_FORKED_WITHOUT_EXEC = 0x40


def run_together(kernel: Kernel, job: int, threads: int) -> None:
    """Call `kernel(job)` on up to `threads` threads, this one included, and wait for them."""
    if threads == 1:
        _run_alone(kernel, job)
    elif (parallel := _torch_team()) is not None:
        with SerialBlas():
            parallel(kernel, job, threads, 0)
    else:
        others = [_pool().submit(_run_alone, kernel, job) for _ in range(threads - 1)]
        try:
            _run_alone(kernel, job)
        finally:
            # One that has not started would find nothing left. The rest use the caller's memory.
            wait([other for other in others if not other.cancel()])


def _run_alone(kernel: Kernel, job: int) -> None:
    with SerialBlas():
        kernel(job)


@cache
def _torch_team() -> Any:
    """The entry to torch's own OpenMP threads, if they can be used.

    They are awake already, whereas threads of ours would have to wake up and then compete with
    them. In a forked process they are gone, and a call would wait for them for ever.
    """
    if not _is_surely_not_forked():
        return None
    try:
        parallel = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    parallel.restype = None
    parallel.argtypes = (ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint)
    return parallel


def _is_surely_not_forked() -> bool:
    """The fork may have come before this module was imported, and then only the system knows."""
    if os.getpid() != _IMPORTED_BY:
        return False
    try:
        flags = int(_PROCESS_STATUS.read_bytes().rpartition(b")")[2].split()[6])
    except (OSError, ValueError, IndexError):
        return False
    # Linux sets other flags too. gVisor and qemu report 0 for every process, forked or not.
    return flags != 0 and not flags & _FORKED_WITHOUT_EXEC


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="lqpbench")


def _forget_parent() -> None:
    _torch_team.cache_clear()
    _pool.cache_clear()


_IMPORTED_BY = os.getpid()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_parent)
