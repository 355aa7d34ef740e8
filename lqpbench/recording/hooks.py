"""Where each library's calls are seen. A library is patched when the program imports it.

Importing torch first would undo a script's own settings of threads and devices.
"""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial, wraps
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

from lqpbench.qp.errors import InputError

if TYPE_CHECKING:
    from lqpbench.recording.arrays import Inputs

# Takes the layer's name, a function that describes the call, and one that makes it.
Watch = Callable[[str, Callable[[], "Inputs"], Callable[[], Any]], Any]


@contextmanager
def watching(watch: Watch) -> Iterator[None]:
    """Send every call of a QP layer through `watch`, also of layers that were built earlier."""
    if any(isinstance(finder, _Hooks) for finder in sys.meta_path):
        raise InputError("A recording is already running in this process; end it first.")
    with ExitStack() as undo:
        hooks = _Hooks(watch, undo)
        sys.meta_path.insert(0, hooks)
        undo.callback(sys.meta_path.remove, hooks)
        for name in _PATCHES.keys() & sys.modules.keys():
            _PATCHES[name](hooks, sys.modules[name])
        try:
            yield
        finally:
            hooks.watch = None


class _Hooks:
    """The patches in force, and the import finder that adds to them."""

    def __init__(self, watch: Watch, undo: ExitStack) -> None:
        self.watch: Watch | None = watch
        self._undo, self._thread = undo, threading.local()

    def replace(self, owner: Any, name: str, value: Any) -> None:
        self._undo.callback(setattr, owner, name, vars(owner)[name])
        setattr(owner, name, value)

    def wrapped(self, layer: str, solve: Callable, describe: Callable[..., "Inputs"]) -> Callable:
        """`describe` takes the arguments of `solve`. A call inside another does not count."""
        from torch.compiler import is_compiling

        @wraps(solve)
        def watched(*args: Any, **kwargs: Any) -> Any:
            if is_compiling() or self.watch is None or getattr(self._thread, "busy", False):
                return solve(*args, **kwargs)
            self._thread.busy = True
            try:
                return self.watch(layer, *(partial(f, *args, **kwargs) for f in (describe, solve)))
            finally:
                self._thread.busy = False

        return watched

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        if name not in _PATCHES:
            return None
        others = (each for each in sys.meta_path if each is not self and hasattr(each, "find_spec"))
        spec: Any = next(filter(None, (f.find_spec(name, path, target) for f in others)), None)
        if spec is not None and spec.loader is not None:
            load = spec.loader.exec_module

            def load_and_patch(module: ModuleType) -> None:
                load(module)
                if module.__name__ == name and self.watch is not None:
                    _PATCHES[name](self, module)

            spec.loader.exec_module = load_and_patch
        return spec


def _inputs(blocks: Any, ridge: float = 0.0, needs_gradients: bool | None = None) -> "Inputs":
    from torch import is_grad_enabled

    from lqpbench.qp.problem import QP
    from lqpbench.recording.arrays import Inputs

    needs_gradients = is_grad_enabled() if needs_gradients is None else needs_gradients
    return Inputs(QP(*blocks), ridge, needs_gradients)


def _patch_ours(hooks: _Hooks, api: Any) -> None:
    """`QPLayer`, `solve_qp` and `compat` all pass through one function."""

    def describe(blocks: Any, settings: Any, *_: Any) -> "Inputs":
        return _inputs(blocks, settings.ridge)

    hooks.replace(api, "_solve", hooks.wrapped("lqpbench", api._solve, describe))


def _patch_qpth(hooks: _Hooks, qp: Any) -> None:
    """`QPFunction` defines a new subclass of its module's `Function` each time."""

    def describe(context: Any, *blocks: Any) -> "Inputs":
        from lqpbench.compat.qpth import problem_of

        # Gradients are always off in here. A call made without them has no edges in the graph.
        return _inputs(problem_of(*blocks), needs_gradients=bool(context.next_functions))

    def watched(function: Any) -> Any:
        return staticmethod(hooks.wrapped("qpth", function.forward, describe))

    class Watched(qp.Function):
        def __init_subclass__(cls) -> None:
            cls.forward = watched(cls)

    def patch_subclasses(parent: Any) -> None:
        for function in parent.__subclasses__():
            if function.__module__ == qp.__name__:
                hooks.replace(function, "forward", watched(function))
            elif function.__module__ == __name__:
                patch_subclasses(function)

    patch_subclasses(qp.Function)
    hooks.replace(qp, "Function", Watched)


def _patch_cvxpylayers(hooks: _Hooks, package: Any) -> None:
    programs: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()

    def describe(layer: Any, *params: Any, **_: Any) -> "Inputs":
        from lqpbench.compat.cvxpylayers import NotAQPError, program_of

        if layer not in programs:
            model = layer.ctx
            try:
                programs[layer] = program_of(
                    model.problem, model.parameters, model.variables, model.gp
                )
            except NotAQPError as needs:
                programs[layer] = f"its model is not a QP: it needs {needs}."
        if isinstance(program := programs[layer], str):
            raise InputError(program)
        program.batch_of(params)
        return _inputs(program.problem(params))

    owner = package.CvxpyLayer
    hooks.replace(owner, "forward", hooks.wrapped("cvxpylayers", owner.forward, describe))


_PATCHES: dict[str, Callable[[_Hooks, Any], None]] = {
    "lqpbench.layer.api": _patch_ours,
    "qpth.qp": _patch_qpth,
    "cvxpylayers.torch": _patch_cvxpylayers,
}
