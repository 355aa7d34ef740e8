"""Compiling all kernels into object files.

`numba.njit` would optimise each function again inside every caller. Here child processes each
compile a part of the kernels, once.
"""

import os
import subprocess
import sys
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

_MOST_PROCESSES = 4


def compile_kernels(entries: Sequence[str], lanes: int) -> list[bytes]:
    parts = min(os.cpu_count() or 1, _MOST_PROCESSES)
    with ThreadPoolExecutor(parts) as pool:
        return list(
            pool.map(lambda part: _compile_part(part, parts, lanes, *entries), range(parts))
        )


def _compile_part(*arguments: object) -> bytes:
    command = [sys.executable, "-P", "-m", "lqpbench.native.lowering", *map(str, arguments)]
    # Numba's settings are meant for the user's own functions.
    environment = {name: text for name, text in os.environ.items() if not name.startswith("NUMBA_")}
    environment["PYTHONPATH"] = os.pathsep.join(map(os.path.abspath, sys.path))
    done = subprocess.run(command, env=environment, stdin=subprocess.DEVNULL, capture_output=True)
    if done.returncode:
        raise RuntimeError(
            "Compiling the solver failed. Reinstall numba in the version that lqpbench asks for, "
            f'or pass engine="torch".\n{done.stderr.decode(errors="replace")}'
        )
    return done.stdout
