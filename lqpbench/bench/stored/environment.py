"""The machine and the software behind a result."""

import hashlib
import os
import platform
from collections.abc import Iterable, Mapping
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import psutil

from lqpbench.native.memory import total_memory

_PACKAGES = ("lqpbench", "torch", "numpy", "scipy", "numba", "piqp", "daqp")
# These folders only present results, so a change to them need not end a sweep.
_PRESENTATION = ("cli", "report")


def describe_environment(
    threads: int | None = None, layers: Mapping[str, str | None] | None = None
) -> dict[str, Any]:
    """The `environment` of a results file. `layers` maps each layer's name to its version."""
    return {
        "machine": machine_name(),
        "hardware": describe_hardware(),
        "threads": threads or available_cores(),
        "versions": dict(software_versions()),
        "layers": dict(layers or {}),
    }


def machine_name() -> str:
    return os.environ.get("LQPBENCH_MACHINE") or platform.node()


def available_cores() -> int:
    """The physical cores that this process may use."""
    physical = psutil.cpu_count(logical=False) or os.cpu_count() or 1
    if hasattr(os, "sched_getaffinity"):
        return min(physical, len(os.sched_getaffinity(0)))
    return physical


def idle_cores() -> float:
    """How many of this process's logical cores are idle, over a tenth of a second."""
    busy = psutil.cpu_percent(interval=0.1, percpu=True)
    usable = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(len(busy))
    return len(usable) - sum(share for core, share in enumerate(busy) if core in usable) / 100


def describe_hardware() -> dict[str, Any]:
    return {
        "cpu": _cpu_model(),
        "cores": available_cores(),
        "memory_gib": round(total_memory() / 2**30),
        "system": f"{platform.system()} {platform.machine()}",
    }


@cache  # A long-lived worker runs the code that it loaded, whatever is on disk by now.
def software_versions() -> dict[str, str | None]:
    """Versions of Python and the numerical packages, and a fingerprint of lqpbench's source."""
    root = Path(__file__).parents[2]
    sources = [p for p in root.rglob("*.py") if p.relative_to(root).parts[0] not in _PRESENTATION]
    return {
        "python": platform.python_version(),
        **{name: _installed_version(name) for name in _PACKAGES},
        "fingerprint": fingerprint(sorted(sources)),
    }


def fingerprint(paths: Iterable[Path]) -> str:
    """A short hash of the contents of files, and of the files in folders."""
    digest = hashlib.sha256()
    for path in map(Path.expanduser, paths):
        for each in sorted(filter(Path.is_file, path.rglob("*"))) if path.is_dir() else [path]:
            with each.open("rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()[:12]


def _installed_version(name: str) -> str | None:
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return None


def _cpu_model() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    for line in cpuinfo.read_text().splitlines() if cpuinfo.exists() else []:
        if line.startswith("model name"):
            return line.partition(":")[2].strip()
    return platform.processor() or "unknown"
