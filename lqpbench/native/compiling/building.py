"""A set of kernels as machine code: taken from the cache, or compiled, checked and stored."""

import hashlib
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import llvmlite

from lqpbench.native import cache
from lqpbench.native.compiling.compiler import compile_kernels
from lqpbench.native.compiling.linking import Linker
from lqpbench.native.compiling.parts import Part, intact_parts
from lqpbench.native.compiling.sources import sources_reached_from
from lqpbench.native.target import Processor, portable_processor, this_processor


class Built(NamedTuple):
    addresses: list[int]
    file: Path | None  # None if no folder would take it


def build(entries: Sequence[str], lanes: int, portable: bool | None) -> Built:
    """`portable` chooses the processor. None takes either from the cache, and else this one."""
    linker, digest = Linker(), _digest(entries, lanes)
    own, common = this_processor(), portable_processor()
    processors = [own, common] if portable is None else [common if portable else own]
    for processor in processors:
        name = _file_name(digest, processor)
        for file, content in cache.stored_copies(name):
            parts = intact_parts(content)
            if content == _as_file(name, parts) and not linker.missing(parts, entries):
                return Built(linker.link(parts, entries), file)
    _announce()
    name, parts = _file_name(digest, processors[0]), compile_kernels(entries, lanes, processors[0])
    if missing := linker.missing(parts, entries):
        raise RuntimeError(
            f"the compiled code lacks {', '.join(missing)}. "
            "Check that numba has a version that lqpbench asks for."
        )
    addresses = linker.link(parts, entries)
    return Built(addresses, cache.store(name, _as_file(name, parts)))


def _digest(entries: Sequence[str], lanes: int) -> str:
    """Of all that the machine code depends on, but for the processor."""
    digest = hashlib.sha256(f"{llvmlite.__version__} {tuple(entries)} {lanes}".encode())
    modules = [f"{__package__}.lowering", *(entry.rpartition(".")[0] for entry in entries)]
    for source in sources_reached_from(modules):
        digest.update(source)
    return digest.hexdigest()


def _file_name(digest: str, processor: Processor) -> str:
    return f"lqpbench-{hashlib.sha256(f'{digest} {processor}'.encode()).hexdigest()[:20]}.bin"


def _as_file(name: str, parts: list[Part]) -> bytes:
    """The first line shows a file that was stored under another's name, or has lost a part."""
    return b"".join([f"{name} {len(parts)}\n".encode(), *(part.sealed() for part in parts)])


def _announce() -> None:
    folder = cache.writable_folder()
    later = (
        f"Later runs load it from {folder}."
        if folder
        else "Set NUMBA_CACHE_DIR to a writable folder, or every run will."
    )
    notice = "lqpbench: compiling the solver for this processor, which takes about 20 s."
    print(notice, later, file=sys.stderr, flush=True)
