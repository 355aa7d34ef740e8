"""Compiling all kernels into object files.

`numba.njit` would optimise each function again inside every caller. Here child processes each
compile a part of the kernels, once.
"""

import os
import subprocess
import sys
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from lqpbench.native.compiling.parts import Part, intact_parts
from lqpbench.native.target import Processor

_MOST_PROCESSES = 4
_LINES_OF_ERROR = 12


def compile_kernels(entries: Sequence[str], lanes: int, processor: Processor) -> list[Part]:
    parts = min(os.cpu_count() or 1, _MOST_PROCESSES)
    arguments = [(part, parts, lanes, *processor, *entries) for part in range(parts)]
    with ThreadPoolExecutor(parts) as pool:
        return list(pool.map(_compile_part, arguments))


def _compile_part(arguments: tuple[object, ...]) -> Part:
    command = [_python(), "-P", "-Wignore", "-m", f"{__package__}.lowering", *map(str, arguments)]
    # Numba's settings are meant for the user's own functions.
    environment = {name: text for name, text in os.environ.items() if not name.startswith("NUMBA_")}
    environment["PYTHONPATH"] = os.pathsep.join(map(os.path.abspath, sys.path))
    done = subprocess.run(command, env=environment, stdin=subprocess.DEVNULL, capture_output=True)
    found = intact_parts(done.stdout)
    if done.returncode or len(found) != 1:
        said = done.stderr.decode(errors="replace").splitlines()[-_LINES_OF_ERROR:]
        summary = (
            f"the compiler gave no usable code, and ended with status {done.returncode}. "
            "Check that numba has a version that lqpbench asks for."
        )
        raise RuntimeError("\n".join([summary, *said]))
    return found[0]


def _python() -> str:
    """Where Python is embedded, `sys.executable` is the application, which must not be run."""
    if getattr(sys, "frozen", False) or "python" not in Path(sys.executable or "").name.lower():
        raise RuntimeError(
            "this Python is embedded in another program, and cannot start the compiler. "
            "Run `lqpbench compile` beforehand with an ordinary Python."
        )
    return sys.executable
