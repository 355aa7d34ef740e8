"""Finding a layer: by name, by entry point, as `module:callable`, or as the object itself."""

import difflib
import importlib
import inspect
import sys
from dataclasses import dataclass
from functools import reduce
from importlib.machinery import PathFinder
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
    """The name under which the module or file `place` can now be imported."""
    if not place.endswith(".py"):
        _add_to_path(Path.cwd())  # as `python -m` does, and a console script does not
        return place
    file = Path(place).expanduser().resolve()
    if not file.is_file():
        raise InputError(f"layer {name!r}: there is no file {place}; check the path.")
    _add_to_path(file.parent)
    if loaded := sys.modules.get(file.stem):
        found = getattr(loaded, "__file__", None)
    else:
        found = getattr(PathFinder.find_spec(file.stem), "origin", None)
    if not found or Path(found).resolve() != file:
        raise InputError(
            f"layer {name!r}: `import {file.stem}` finds {found or 'no file'}, and not {file}; "
            "give the file a name of its own, without dots."
        )
    return file.stem


def _add_to_path(folder: Path) -> None:
    if str(folder) not in sys.path:
        sys.path.insert(0, str(folder))
    importlib.invalidate_caches()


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
    return not _missing_methods(target)


def _missing_methods(target: Any) -> list[str]:
    return [method for method in _ADAPTER_METHODS if not callable(getattr(target, method, None))]


def _adapt(name: str, target: Any, module: ModuleType | None) -> Adapter:
    missing = _missing_methods(target)
    if not missing:
        adapter = construct(name, target) if inspect.isclass(target) else target
        declared = hasattr(adapter, "capabilities")
        return _Renamed(name, declared_capabilities(name, adapter), declared, adapter)
    if "build" not in missing and "__call__" not in dir(target):
        raise InputError(
            f"layer {name!r} has a build method but lacks {' and '.join(missing)}; "
            f"an adapter needs all of {', '.join(_ADAPTER_METHODS)}."
        )
    return UserAdapter(name, target, getattr(module, "__file__", None))


@dataclass(frozen=True)
class _Renamed:
    """A user's own adapter, under the name by which it was found."""

    name: str
    capabilities: Capabilities
    declared: bool
    adapter: Adapter

    def version(self) -> str | None:
        version = self.adapter.version()
        return None if version is None else str(version)

    def install_hint(self) -> str:
        return self.adapter.install_hint()

    def build(self, example: "QP", tol: float | None) -> Layer:
        return self.adapter.build(example, tol)
