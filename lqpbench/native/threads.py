"""Running a kernel on several threads, with single-threaded LAPACK inside."""

import ctypes
import os
import threading
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from pathlib import Path
from typing import Any

import torch
from threadpoolctl import ThreadpoolController

from lqpbench.native.library import Kernel

_FORKED_WITHOUT_EXEC = 0x40


def run_together(kernel: Kernel, job: int, threads: int) -> None:
    """Call `kernel(job)` on up to `threads` threads, this one included, and wait for them."""
    if threads == 1:
        kernel(job)
    elif (parallel := _torch_team()) is not None:
        parallel(kernel, job, threads, 0)
    else:
        others = [_pool().submit(kernel, job) for _ in range(threads - 1)]
        try:
            kernel(job)
        finally:
            # One that has not started would find nothing left. The rest use the caller's memory.
            wait([other for other in others if not other.cancel()])


@cache
def _torch_team() -> Any:
    """The entry to torch's own OpenMP threads, if they can be used.

    They are awake already, whereas threads of ours would have to wake up and then compete with
    them. In a forked process they are gone, and a call would wait for them for ever.
    """
    try:
        flags = int(Path("/proc/self/stat").read_text().rpartition(")")[2].split()[6])
        parallel = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    parallel.restype = None
    parallel.argtypes = (ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint)
    return None if flags & _FORKED_WITHOUT_EXEC else parallel


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="lqpbench")


class _SerialBlas:
    """Holds BLAS to one thread while any solve runs, then gives back the caller's setting."""

    def __init__(self) -> None:
        found = ThreadpoolController().select(user_api="blas").lib_controllers
        # A SciPy wheel brings its own; NumPy's and the others are then left alone.
        self._libraries = [each for each in found if "scipy.libs" in each.filepath] or found
        self._restore: list[tuple[Any, int]] = []
        self.reset()

    def reset(self) -> None:
        self._lock, self._users = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            self._users += 1
            if self._users == 1:
                counts = ((library, library.get_num_threads()) for library in self._libraries)
                self._restore = [(library, count) for library, count in counts if count != 1]
                for library, _ in self._restore:
                    library.set_num_threads(1)

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                for library, count in self._restore:
                    library.set_num_threads(count)


serial_blas = _SerialBlas()


def _forget_parent() -> None:
    _torch_team.cache_clear()
    _pool.cache_clear()
    serial_blas.reset()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_parent)
