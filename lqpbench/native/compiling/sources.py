"""The source files that a set of kernels is compiled from, found without importing them."""

import re
from collections.abc import Iterable
from pkgutil import get_data

_IMPORT = re.compile(rb"^from (lqpbench[\w.]*) import ((?:\w+, )*\w*)", re.MULTILINE)


def sources_reached_from(modules: Iterable[str]) -> list[bytes]:
    """The text of these modules, and of this package's modules that they import, in turn."""
    # Without their text, the code of another version could be taken for theirs.
    sources = {module: _source(module) for module in modules}
    waiting = list(sources)
    while waiting:
        for home, names in _IMPORT.findall(sources[waiting.pop()]):
            inner = (f"{home.decode()}.{name}" for name in names.decode().split(", "))
            for module in {home.decode(), *inner} - sources.keys():
                try:
                    sources[module] = _source(module)
                except OSError:
                    sources[module] = b""  # a package, or a name inside a module
                waiting.append(module)
    return [sources[module] for module in sorted(sources)]


def _source(module: str) -> bytes:
    """Through the package's loader, which also reads from a zip file."""
    package, _, inner = module.partition(".")
    text = get_data(package, f"{inner.replace('.', '/')}.py")
    if text is None:
        raise FileNotFoundError(f"the source of {module} is not installed")
    return text
