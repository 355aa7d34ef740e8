"""Compiling all kernels into one object file.

`numba.njit` would optimise each function again inside every caller. Here child processes each
lower and optimise a part of the kernels, once.
"""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

from llvmlite import binding

from lqpbench.layer.compiled.target import ENTRY_POINTS

_MOST_PROCESSES = 4


def compile_kernels(machine: binding.TargetMachine) -> bytes:
    parts = min(os.cpu_count() or 1, _MOST_PROCESSES)
    with ThreadPoolExecutor(parts) as pool:
        bitcodes = list(pool.map(_lower, range(parts), [parts] * parts))
    module, *others = map(binding.parse_bitcode, bitcodes)
    for other in others:
        module.link_in(other)
    for function in module.functions:
        # Other code in the process must not see these names.
        if not function.is_declaration and function.name not in ENTRY_POINTS:
            function.linkage = "internal"
    return machine.emit_object(module)


def _lower(part: int, parts: int) -> bytes:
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
