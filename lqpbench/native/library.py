"""The kernels as functions: built once for this processor, cached, and loaded without numba.

Importing numba and reading its own cache takes several times longer than this does.
"""

import ctypes
from collections.abc import Callable, Sequence
from pathlib import Path

Kernel = Callable[[int], None]

# Trying again would cost every call the seconds of a failed compilation.
_FAILURES: dict[tuple[tuple[str, ...], int], str] = {}


class KernelsUnavailableError(RuntimeError):
    """Kernels cannot be built or run in this process."""


def load_kernels(entries: Sequence[str], lanes: int = 1) -> list[Kernel]:
    """The kernels of these dotted names, which take one address and release the GIL.

    `lanes` is the width of the vectors in `lanes.py`, which is fixed when compiling.
    """
    key = (tuple(entries), lanes)
    if key in _FAILURES:
        raise KernelsUnavailableError(_FAILURES[key])
    try:
        addresses, _ = _build(entries, lanes, portable=None)
    except KernelsUnavailableError as error:
        _FAILURES[key] = str(error)
        raise
    return [ctypes.CFUNCTYPE(None, ctypes.c_void_p)(address) for address in addresses]


def store_kernels(entries: Sequence[str], lanes: int, portable: bool) -> Path | None:
    """See that the cache holds them, and return their file: None if no folder is writable."""
    return _build(entries, lanes, portable)[1]


def _build(
    entries: Sequence[str], lanes: int, portable: bool | None
) -> tuple[list[int], Path | None]:
    try:
        # Imported here, since LLVM itself may be what cannot be loaded.
        from lqpbench.native.compiling.building import build

        return build(entries, lanes, portable)
    except (ImportError, OSError, RuntimeError, AttributeError) as error:
        raise KernelsUnavailableError(f"The compiled solver cannot run here: {error}") from error
