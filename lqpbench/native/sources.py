"""The source files that a set of kernels is compiled from, found without importing them."""

import re
from collections.abc import Iterable
from pathlib import Path

_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(rb"^from (lqpbench[\w.]*) import ((?:\w+, )*\w*)", re.MULTILINE)


def sources_reached_from(modules: Iterable[str]) -> list[bytes]:
    """The text of these modules, and of this package's modules that they import, in turn."""
    waiting, sources = list(modules), {}
    while waiting:
        module = waiting.pop()
        path = _ROOT / f"{module.replace('.', '/')}.py"
        if module in sources or not path.is_file():
            continue
        sources[module] = path.read_bytes()
        for home, names in _IMPORT.findall(sources[module]):
            waiting.append(home.decode())
            waiting += (f"{home.decode()}.{name}" for name in names.decode().split(", "))
    return [sources[module] for module in sorted(sources)]
