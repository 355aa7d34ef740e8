"""Putting object files into this process's memory, joined to each other and to SciPy's LAPACK."""

import ctypes
from collections.abc import Sequence

from llvmlite import binding
from scipy.linalg import cython_blas, cython_lapack

from lqpbench.native.compiling.parts import Part
from lqpbench.native.target import this_processor

_ROUTINES = {
    cython_lapack: ("dpstrf", "dgeqp3", "dgeqrf"),
    cython_blas: ("dtrsm", "dsyrk", "dgemm"),
}


class Linker:
    """Raises at once if this process may not run code that it has made."""

    def __init__(self) -> None:
        binding.check_jit_execution()
        _register_routines()
        # Making it also lets LLVM see the C library's symbols.
        machine = this_processor().machine()
        self._jit = binding.create_mcjit_compiler(binding.parse_assembly(""), machine)

    def missing(self, parts: list[Part], entries: Sequence[str]) -> list[str]:
        """The symbols that could not be joined. LLVM would end the process over one."""
        wanted = {*entries, *(name for part in parts for name in part.needs)}
        outside = wanted.difference(*(part.defines for part in parts))
        return sorted(name for name in outside if not binding.address_of_symbol(name))

    def link(self, parts: list[Part], entries: Sequence[str]) -> list[int]:
        """The entries' addresses."""
        for part in parts:
            self._jit.add_object_file(binding.ObjectFileRef.from_data(part.code))
        self._jit.finalize_object()
        addresses = [self._jit.get_function_address(entry) for entry in entries]
        if not all(addresses):
            raise RuntimeError("LLVM could not load the compiled code.")
        # It owns the code, which must never be freed.
        self._jit.detach()
        return addresses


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
