"""Holding SciPy's BLAS to one thread while kernels run, and giving back the caller's setting."""

import os
import threading
from collections.abc import Callable
from functools import cache
from itertools import product
from typing import Any, NamedTuple

from threadpoolctl import ThreadpoolController


class _Setting(NamedTuple):
    """A library's number of threads."""

    get: Callable[[], int]
    set: Callable[[int], object]


_Changes = list[tuple[_Setting, int]]


class SerialBlas:
    """Entered by each thread that calls a kernel.

    OpenMP builds and MKL have a setting for each thread. The others have one for the process,
    which the first thread to enter lowers and the last to leave restores.
    """

    _lock, _users = threading.Lock(), 0
    _shared_changes: _Changes

    def __enter__(self) -> None:
        shared, per_thread = _settings()
        self._changes = _lower(per_thread)
        with SerialBlas._lock:
            SerialBlas._users += 1
            if SerialBlas._users == 1:
                SerialBlas._shared_changes = _lower(shared)

    def __exit__(self, *_: object) -> None:
        with SerialBlas._lock:
            SerialBlas._users -= 1
            if SerialBlas._users == 0:
                _restore(SerialBlas._shared_changes)
        _restore(self._changes)


def _lower(settings: list[_Setting]) -> _Changes:
    changes = []
    for setting in settings:
        if (count := setting.get()) != 1:
            changes.append((setting, count))
            setting.set(1)
    return changes


def _restore(changes: _Changes) -> None:
    for setting, count in changes:
        setting.set(count)


@cache
def _settings() -> tuple[list[_Setting], list[_Setting]]:
    """Those of the process, and those of each thread. Loading a kernel has loaded the library."""
    shared, per_thread = [], []
    for library in _libraries():
        setting = _Setting(library.get_num_threads, library.set_num_threads)
        if library.internal_api == "mkl" or getattr(library, "threading_layer", "") == "openmp":
            per_thread.append(setting)
        else:
            shared.append(_openblas_setting(library.dynlib) or setting)
    return shared, per_thread


def _libraries() -> list[Any]:
    found = ThreadpoolController().select(user_api="blas").lib_controllers
    # A SciPy wheel brings its own; NumPy's and the others are then left alone.
    folders = ("scipy.libs", os.path.join("scipy", ".dylibs"))
    return [each for each in found if any(name in each.filepath for name in folders)] or found


def _openblas_setting(library: Any) -> _Setting | None:
    """Its own functions: threadpoolctl obeys only the first thread that called it."""
    for prefix, suffix in product(("scipy_", ""), ("", "64_", "_64")):
        names = [f"{prefix}openblas_{verb}_num_threads{suffix}" for verb in ("get", "set")]
        if all(hasattr(library, name) for name in names):
            return _Setting(*(getattr(library, name) for name in names))
    return None


def _forget_parent() -> None:
    SerialBlas._lock, SerialBlas._users = threading.Lock(), 0


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_parent)
