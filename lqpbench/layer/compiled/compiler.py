"""Compiling all kernels into one object file.

`numba.njit` would optimise each function again inside every caller. Here child processes lower
the kernels side by side, and LLVM optimises the whole once.
"""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

from llvmlite import binding

_MOST_PROCESSES = 4


def compile_kernels(machine: binding.TargetMachine, entry_points: tuple[str, ...]) -> bytes:
    parts = min(os.cpu_count() or 1, _MOST_PROCESSES)
    with ThreadPoolExecutor(parts) as pool:
        module, *others = map(
            binding.parse_bitcode, pool.map(_lower, range(parts), [parts] * parts)
        )
    for other in others:
        module.link_in(other)
    for value in (*module.functions, *module.global_variables):
        if not value.is_declaration and value.name not in entry_points:
            value.linkage = "internal"
    options = binding.create_pipeline_tuning_options(speed_level=2)
    options.loop_vectorization = options.slp_vectorization = True
    options.loop_interleaving = options.loop_unrolling = False
    passes = binding.create_pass_builder(machine, options)
    passes.getModulePassManager().run(module, passes)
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
