"""The kernels as machine code: built once for this processor, cached, and loaded without numba.

Importing numba and reading its own cache takes several times longer than this does.
"""

import ctypes
import hashlib
import marshal
import os
import sys
import tempfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

import llvmlite
from llvmlite import binding
from scipy.linalg import cython_blas, cython_lapack

from lqpbench.native.sources import sources_reached_from
from lqpbench.native.target import host_machine

_ROUTINES = {
    cython_lapack: ("dpstrf", "dgeqp3"),
    cython_blas: ("dtrsm", "dsyrk", "dgemm"),
}
_DIGEST_BYTES = 32

Kernel = Callable[[int], None]


def load_kernels(entries: Sequence[str], lanes: int = 1) -> list[Kernel]:
    """The kernels of these dotted names, which take one address and release the GIL.

    `lanes` is the width of the vectors in `lanes.py`, which is fixed when compiling.
    """
    _register_routines()
    machine, processor = host_machine()
    name = _file_name(processor, entries, lanes)
    code = _read_cache(name)
    if code is None:
        print(
            "lqpbench: compiling the solver for this processor, which takes about 20 s. "
            f"Later runs load it from {_cache_folders()[0]}.",
            file=sys.stderr,
            flush=True,
        )
        from lqpbench.native.compiler import compile_kernels

        code = marshal.dumps(compile_kernels(entries, lanes))
        _write_cache(name, code)
    jit = binding.create_mcjit_compiler(binding.parse_assembly(""), machine)
    for part in marshal.loads(code):
        jit.add_object_file(binding.ObjectFileRef.from_data(part))
    jit.finalize_object()
    addresses = [jit.get_function_address(entry) for entry in entries]
    # It owns the code, which must never be freed.
    jit.detach()
    return [ctypes.CFUNCTYPE(None, ctypes.c_void_p)(address) for address in addresses]


def _register_routines() -> None:
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
        ("PyCapsule_GetName", ctypes.pythonapi)
    )
    address_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    for module, routines in _ROUTINES.items():
        for routine in routines:
            capsule = module.__pyx_capi__[routine]
            binding.add_symbol(f"lqpbench_{routine}", address_of(capsule, name_of(capsule)))


def _file_name(processor: str, entries: Sequence[str], lanes: int) -> str:
    """Named after a digest of all that the machine code depends on."""
    digest = hashlib.sha256(f"{processor} {llvmlite.__version__} {entries} {lanes}".encode())
    modules = [f"{__package__}.lowering", *(entry.rpartition(".")[0] for entry in entries)]
    for source in sources_reached_from(modules):
        digest.update(source)
    return f"lqpbench-{digest.hexdigest()[:20]}.bin"


def _cache_folders() -> list[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen)]
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return [Path(home) / "lqpbench", Path(__file__).parent / "__pycache__"]


def _read_cache(name: str) -> bytes | None:
    for folder in _cache_folders():
        with suppress(OSError):
            stored = (folder / name).read_bytes()
            digest, code = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
            if hashlib.sha256(code).digest() == digest:
                return code
    return None


def _write_cache(name: str, code: bytes) -> None:
    """Without a writable folder, every process compiles."""
    for folder in _cache_folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=folder) as scratch:
                draft = Path(scratch) / name
                draft.write_bytes(hashlib.sha256(code).digest() + code)
                draft.replace(folder / name)
            return
