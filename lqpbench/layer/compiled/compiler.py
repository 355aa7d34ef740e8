"""Compiling all kernels into object files.

`numba.njit` would optimise each function again inside every caller. Here child processes each
compile a part of the kernels, once.
"""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

_MOST_PROCESSES = 4


def compile_kernels() -> list[bytes]:
    parts = min(os.cpu_count() or 1, _MOST_PROCESSES)
    with ThreadPoolExecutor(parts) as pool:
        return list(pool.map(_compile_part, range(parts), [parts] * parts))


def _compile_part(part: int, parts: int) -> bytes:
    command = [
        sys.executable,
        "-P",
        "-m",
        "lqpbench.layer.compiled.lowering",
        str(part),
        str(parts),
    ]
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
