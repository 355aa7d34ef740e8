"""The peak memory of a block of code, from the kernel's high-water mark. Linux only.

Memory that the allocator kept from earlier work is already resident, and reusing it would not move
the mark. So the allocator first hands back all that is free.
"""

import ctypes
import gc
import os
import platform
import sys
import threading
from pathlib import Path
from typing import Self

_RESET_PEAK = "5"
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
# glibc raises its thresholds towards these values as a process runs.
_SETTLED_MMAP_THRESHOLD = 32 << 20
_SETTLED_TRIM_THRESHOLD = 2 * _SETTLED_MMAP_THRESHOLD
_ARENAS_PER_CORE = 8
_BYTES_THAT_TRIGGER_A_TRIM = 100_000


class PeakMemory:
    """`bytes` is how far resident memory rose within the block; None if the system cannot say."""

    bytes: int | None = None

    def __enter__(self) -> Self:
        release_free_memory()
        try:
            Path("/proc/self/clear_refs").write_text(_RESET_PEAK)
            self._start: int | None = _data_bytes("VmRSS")
        except OSError:
            self._start = None
        return self

    def __exit__(self, *_: object) -> None:
        if self._start is not None:
            self.bytes = max(0, _data_bytes("VmHWM") - self._start)


def release_free_memory() -> None:
    """Give freed memory back to the system, and leave glibc as in a long-running process."""
    gc.collect()
    # Looked up by name, since `gate --git` loads the layer from another tree than this module.
    if buffers := sys.modules.get("lqpbench.native.buffers"):
        buffers.release_spare_blocks()
    if platform.libc_ver()[0] != "glibc":
        return
    libc = ctypes.CDLL(None)
    libc.malloc.restype = ctypes.c_void_p
    libc.mallopt(_M_MMAP_THRESHOLD, _SETTLED_MMAP_THRESHOLD)
    libc.mallopt(_M_TRIM_THRESHOLD, 0)
    _trim_thread_arenas(libc)
    libc.malloc_trim(0)
    libc.mallopt(_M_TRIM_THRESHOLD, _SETTLED_TRIM_THRESHOLD)


def _trim_thread_arenas(libc: ctypes.CDLL) -> None:
    """`malloc_trim` leaves up to 64 MB atop each thread's arena, which only a `free` there trims.

    Once glibc has made all its arenas, it deals them to new threads in turn. Twice as many live
    threads as there can be arenas therefore visit every one.
    """
    leave = threading.Event()
    visited = threading.Semaphore(0)

    def visit() -> None:
        libc.free(ctypes.c_void_p(libc.malloc(_BYTES_THAT_TRIGGER_A_TRIM)))
        visited.release()
        leave.wait()

    visitors = []
    try:
        for _ in range(2 * _ARENAS_PER_CORE * (os.cpu_count() or 1)):
            visitor = threading.Thread(target=visit)
            visitor.start()
            visitors.append(visitor)
            visited.acquire()
    finally:
        leave.set()
        for visitor in visitors:
            visitor.join()


def _data_bytes(name: str) -> int:
    """A figure of resident memory, less the libraries' code, which loads as it is first run."""
    status = Path("/proc/self/status").read_text()
    total, code = (int(status.partition(f"{key}:")[2].split()[0]) for key in (name, "RssFile"))
    return (total - code) * 1024
