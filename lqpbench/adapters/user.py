"""A user's own layer as an adapter: a function, an `nn.Module`, or a class of either kind."""

import hashlib
import inspect
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lqpbench.adapters.protocol import Capabilities, Layer
from lqpbench.qp.errors import InputError

if TYPE_CHECKING:
    from torch import Tensor

    from lqpbench.qp.problem import QP

_INPUTS = Capabilities().inputs
_CALL = "layer(Q=, p=, G=, h=, A=, b=, lb=, ub=)"
# What other libraries call the inputs, in lower case and without underscores.
_ALIASES = {
    "Q": ("p", "h", "hessian", "quad", "sigma", "cov"),
    "p": ("q", "c", "g", "f", "cost", "linear"),
    "G": ("c", "aub", "aineq", "ain"),
    "h": ("d", "bub", "bineq", "bin"),
    "A": ("aeq", "e"),
    "b": ("beq",),
    "lb": ("l", "lo", "low", "lower", "lbx", "xmin", "zmin", "lowerbound"),
    "ub": ("u", "hi", "up", "high", "upper", "ubx", "xmax", "zmax", "upperbound"),
}


class UserAdapter:
    """Wraps `target`. It gets the inputs that its signature names, and `tol` if it names that."""

    def __init__(self, name: str, target: Any, source: str | None = None) -> None:
        if not callable(target):
            raise InputError(
                f"layer {name!r} is a {type(target).__name__}, which cannot be called; "
                f"name a function, an nn.Module or its class, to be called as {_CALL}."
            )
        self.name = name
        self._target = target
        self._source = source
        layer = self._construct(tol=None)
        self._inputs = _accepted_inputs(name, layer)
        self.capabilities = declared_capabilities(name, layer, self._inputs)
        self.naming_hint = _naming_hint(layer)
        self.declared = hasattr(layer, "capabilities")

    def version(self) -> str:
        """A hash of the layer's file, so that results from before an edit are told apart."""
        with suppress(OSError):
            if self._source:
                return f"source-{hashlib.sha256(Path(self._source).read_bytes()).hexdigest()[:8]}"
        return "unknown"

    def install_hint(self) -> str:
        return ""

    def build(self, example: "QP", tol: float | None) -> Layer:
        layer = self._construct(tol)
        settings = _tolerance_for(_entry(layer), tol)
        if self._inputs == _INPUTS and not settings:
            return layer

        def call(**inputs: "Tensor | None") -> "Tensor":
            given = {name: value for name, value in inputs.items() if value is not None}
            return layer(**dict.fromkeys(self._inputs) | given, **settings)

        if hasattr(layer, "statistics"):
            vars(call)["statistics"] = layer.statistics
        return call

    def _construct(self, tol: float | None) -> Layer:
        target = self._target
        return construct(self.name, target, tol) if inspect.isclass(target) else target


def construct(name: str, kind: type, tol: float | None = None) -> Any:
    """An instance of the user's class, made with `tol` if it takes that."""
    try:
        return kind(**_tolerance_for(kind, tol))
    except Exception as error:
        raise InputError(
            f"layer {name!r} is a class, and making one raised {type(error).__name__}: "
            f"{error}; give its arguments defaults, or name an instance instead."
        ) from error


def _entry(layer: Layer) -> Callable[..., Any]:
    """What receives the arguments: a module's `__call__` hides the signature of `forward`."""
    return getattr(layer, "forward", layer)


def _tolerance_for(function: Callable[..., Any], tol: float | None) -> dict[str, float]:
    with suppress(TypeError, ValueError):
        if tol is not None and "tol" in inspect.signature(function).parameters:
            return {"tol": tol}
    return {}


def _accepted_inputs(name: str, layer: Layer) -> tuple[str, ...]:
    if not callable(layer):
        raise InputError(f"layer {name!r} makes objects that cannot be called as {_CALL}.")
    try:
        signature = inspect.signature(_entry(layer))
    except (TypeError, ValueError):  # compiled code may have none
        return _INPUTS
    parameters = signature.parameters
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    inputs = tuple(each for each in _INPUTS if takes_any or each in parameters)
    try:
        signature.bind(**dict.fromkeys(("Q", "p", *inputs)))
    except TypeError as error:
        raise InputError(
            f"layer {name!r} has the signature {signature} ({error}); wrap it in a function "
            f"that can be called as {_CALL}, leaving out the blocks that it does not take. "
            f"{_naming_hint(layer)}".strip()
        ) from None
    return inputs


def _naming_hint(layer: Layer) -> str:
    """A wrapper for a layer that seems to take inputs under other names; "" if it does not."""
    try:
        parameters = list(inspect.signature(_entry(layer)).parameters)
    except (TypeError, ValueError):
        return ""
    passed = {each: each for each in parameters if each in _INPUTS}
    for parameter in parameters:
        plain, taken = parameter.lower().replace("_", ""), passed.values()
        fitting = (name for name, words in _ALIASES.items() if plain in words and name not in taken)
        if parameter not in passed and (name := next(fitting, None)):
            passed[parameter] = name
    if not (others := [each for each in passed if each not in _INPUTS]):
        return ""
    inputs = ", ".join(name for name in _INPUTS if name in {"Q", "p", *passed.values()})
    keywords = ", ".join(f"{each}={passed[each]}" for each in parameters if each in passed)
    return (
        f"Inputs are passed by name, so nothing reaches {', '.join(others)}. If this is what they "
        f"mean, use: def wrapped({inputs}): return layer({keywords})"
    )


def declared_capabilities(name: str, layer: Any, inputs: tuple[str, ...] = _INPUTS) -> Capabilities:
    """The layer's `capabilities`, if it has any, narrowed to `inputs`."""
    return read_capabilities(name, getattr(layer, "capabilities", {}), inputs)


def read_capabilities(name: str, given: Any, inputs: tuple[str, ...]) -> Capabilities:
    """A `Capabilities`, or a dict of its fields, for the layer `name` and narrowed to `inputs`."""
    if isinstance(given, Mapping):
        try:
            given = Capabilities(**given)
        except (TypeError, InputError) as error:
            raise InputError(f"the capabilities of layer {name!r} are wrong: {error}") from None
    if not isinstance(given, Capabilities):
        raise InputError(
            f"the capabilities of layer {name!r} are a {type(given).__name__}; "
            "make them a lqpbench.verify.Capabilities, or a dict of its fields."
        )
    inputs = tuple(each for each in inputs if each in given.inputs)
    gradients = tuple(each for each in inputs if each in given.gradients)
    return replace(given, inputs=inputs, gradients=gradients)
