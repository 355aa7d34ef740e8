"""Finding a layer: by name, by entry point, as `module:callable`, or as the object itself."""

import difflib
import importlib
import inspect
import sys
from dataclasses import dataclass
from functools import reduce
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

from lqpbench.adapters.builtin import BUILTIN
from lqpbench.adapters.protocol import Adapter, Capabilities, Layer
from lqpbench.adapters.user import UserAdapter, construct, declared_capabilities
from lqpbench.qp.errors import InputError

if TYPE_CHECKING:
    from lqpbench.qp.problem import QP

BUILTIN_NAMES = tuple(BUILTIN)
_ADAPTER_METHODS = ("build", "version", "install_hint")


def layer_names() -> list[str]:
    """The built-in layers, installed or not, then those that other packages register."""
    return [*BUILTIN, *sorted(_plugins().keys() - BUILTIN.keys())]


def get_adapter(layer: str | Layer | Adapter) -> Adapter:
    """The adapter for a registered name, `module:callable`, `file.py:callable` or an object.

    The adapter of a string has that string as its name, so another process can find it again.
    """
    if not isinstance(layer, str):
        owner: Any = layer if hasattr(layer, "__name__") else type(layer)
        name = getattr(layer, "name", None) if _is_adapter(layer) else None
        return _adapt(name or owner.__name__, layer, inspect.getmodule(owner))
    if layer in BUILTIN:
        return BUILTIN[layer]
    if ":" in layer:
        place, _, attribute = layer.rpartition(":")
        return _load(layer, _make_importable(layer, place), attribute)
    if plugin := _plugins().get(layer):
        return _load(layer, plugin.module, plugin.attr or "")
    names = layer_names()
    close = difflib.get_close_matches(layer.lower(), names, n=1)
    guess = f" (did you mean {close[0]!r}?)" if close else ""
    raise InputError(
        f"unknown layer {layer!r}{guess}; choose from {', '.join(names)}, "
        "or name your own as module:callable."
    )


def _plugins() -> dict[str, EntryPoint]:
    return {point.name: point for point in entry_points(group="lqpbench.layers")}


def _make_importable(name: str, place: str) -> str:
    """Put the module's folder on the path, as `python -m` does and a console script does not."""
    folder = Path.cwd()
    if place.endswith(".py"):
        file = Path(place).expanduser().resolve()
        if not file.is_file():
            raise InputError(f"layer {name!r}: there is no file {place}; check the path.")
        folder, place = file.parent, file.stem
        loaded = sys.modules.get(place)
        if loaded and Path(getattr(loaded, "__file__", None) or "").resolve() != file:
            raise InputError(f"layer {name!r}: another module is named {place}; rename the file.")
    if str(folder) not in sys.path:
        sys.path.insert(0, str(folder))
    importlib.invalidate_caches()
    return place


def _load(name: str, module_name: str, attribute: str) -> Adapter:
    if not module_name or not attribute:
        raise InputError(f"layer {name!r} is incomplete; write module:callable, as in my_qp:layer.")
    try:
        module = importlib.import_module(module_name)
    except (Exception, SystemExit) as error:
        raise InputError(
            f"layer {name!r}: importing {module_name} raised {type(error).__name__}: {error}; "
            f'make `python -c "import {module_name}"` work in the current directory.'
        ) from error
    try:
        target = reduce(getattr, attribute.split("."), module)
    except AttributeError:
        raise InputError(
            f"layer {name!r}: {module_name} has nothing named {attribute}; check the spelling."
        ) from None
    return _adapt(name, target, module)


def _is_adapter(target: Any) -> bool:
    return all(callable(getattr(target, method, None)) for method in _ADAPTER_METHODS)


def _adapt(name: str, target: Any, module: ModuleType | None) -> Adapter:
    if not _is_adapter(target):
        return UserAdapter(name, target, getattr(module, "__file__", None))
    adapter = construct(name, target) if inspect.isclass(target) else target
    return _Renamed(name, declared_capabilities(name, adapter), adapter)


@dataclass(frozen=True)
class _Renamed:
    """A user's own adapter, under the name by which it was found."""

    name: str
    capabilities: Capabilities
    adapter: Adapter

    def version(self) -> str | None:
        return self.adapter.version()

    def install_hint(self) -> str:
        return self.adapter.install_hint()

    def build(self, example: "QP", tol: float | None) -> Layer:
        return self.adapter.build(example, tol)
