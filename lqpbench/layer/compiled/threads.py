"""Running a kernel on several threads, with single-threaded LAPACK inside."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


class _SerialBlas:
    """Holds BLAS to one thread while any solve runs, then gives back the caller's setting."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._restore: list[tuple[Any, int]] = []

    def __enter__(self) -> None:
        with self._lock:
            self._users += 1
            if self._users == 1:
                counts = ((library, library.get_num_threads()) for library in _blas_libraries())
                self._restore = [(library, count) for library, count in counts if count != 1]
                for library, _ in self._restore:
                    library.set_num_threads(1)

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                for library, count in self._restore:
                    library.set_num_threads(count)


@cache
def _blas_libraries() -> list[Any]:
    libraries = ThreadpoolController().select(user_api="blas").lib_controllers
    # A SciPy wheel brings its own; leave NumPy's and the others alone then.
    return [library for library in libraries if "scipy.libs" in library.filepath] or libraries


def _reset() -> None:
    global _pool, _serial_blas
    _pool = ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="lqpbench")
    _serial_blas = _SerialBlas()


_pool: ThreadPoolExecutor
_serial_blas: _SerialBlas
_reset()
if hasattr(os, "register_at_fork"):
    # A forked child inherits neither the pool's threads nor whoever held the lock.
    os.register_at_fork(after_in_child=_reset)


def run_together(task: Callable[[], None], threads: int, cancel: Callable[[], None]) -> None:
    """Run `task` here and on `threads - 1` helpers, which share its work. After an exception,
    such as Ctrl-C, `cancel` tells the helpers to stop."""
    with _serial_blas:
        helpers = []
        try:
            helpers = [_pool.submit(task) for _ in range(threads - 1)]
            task()
        except BaseException:
            cancel()
            raise
        finally:
            for helper in helpers:
                # A helper that has not started would find nothing left to do.
                if not helper.cancel():
                    helper.result()
