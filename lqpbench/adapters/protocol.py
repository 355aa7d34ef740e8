"""What the suite needs from a layer under test."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Protocol

from lqpbench.qp.errors import InputError

if TYPE_CHECKING:
    from torch import Tensor

    from lqpbench.qp.problem import QP

# Called as layer(Q=, p=, G=, h=, A=, b=, lb=, ub=) with None for an absent block; returns z.
# A layer may also have `statistics() -> dict[str, float]`, about its last call, with the keys
# "iterations" (the mean over members) and "fallback_share".
Layer = Callable[..., "Tensor"]

_INPUTS = ("Q", "p", "G", "h", "A", "b", "lb", "ub")
_DTYPES = ("float64", "float32")


@dataclass(frozen=True, kw_only=True)
class Capabilities:
    """What a layer says that it supports. A user's callable declares it as `.capabilities`.

    Attributes:
        inputs: the inputs that it accepts.
        gradients: the inputs that it differentiates.
        dtypes: the dtypes that it accepts, by name.
        infinite_bounds: whether lb, ub and h may hold infinities.
        shared_inputs: whether an input may come without a batch dimension.
        sparse: whether Q, G and A may be torch sparse tensors; if not, it gets dense copies.
        feasible_only: whether it is meant only for problems that have a solution.
        accuracy: the relative error that it aims for in float64; None leaves it to the checker.
    """

    inputs: tuple[str, ...] = _INPUTS
    gradients: tuple[str, ...] = _INPUTS
    dtypes: tuple[str, ...] = _DTYPES
    infinite_bounds: bool = True
    shared_inputs: bool = True
    sparse: bool = False
    feasible_only: bool = False
    accuracy: float | None = None

    def __post_init__(self) -> None:
        for field, known in (("inputs", _INPUTS), ("gradients", _INPUTS), ("dtypes", _DTYPES)):
            names = getattr(self, field)
            listed = isinstance(names, Collection) and not isinstance(names, str)
            if not listed or any(name not in known for name in names):
                raise InputError(f"{field} is {names!r}; give a tuple of names from {known}.")
            object.__setattr__(self, field, tuple(names))
        if not {"Q", "p"} <= set(self.inputs):
            raise InputError(f"inputs is {self.inputs}; add Q and p, which every problem has.")
        # At a relative error of 1, a gradient of zero would pass.
        accuracy = self.accuracy
        if accuracy is not None and not (isinstance(accuracy, Real) and 0 < accuracy < 1):
            raise InputError(f"accuracy is {accuracy!r}; give a number between 0 and 1, or None.")

    def refusal(self, qp: "QP") -> str | None:
        """Why the layer cannot take this problem, or None if it can."""
        present = qp.present()
        if extra := [name for name in present if name not in self.inputs]:
            return f"does not take {', '.join(extra)}"
        dtype = str(qp.Q.dtype).removeprefix("torch.")
        if dtype not in self.dtypes:
            return f"does not take {dtype}"
        limits = [present[name] for name in ("h", "lb", "ub") if name in present]
        if not self.infinite_bounds and any(limit.isinf().any() for limit in limits):
            return "does not take infinite bounds"
        if not self.shared_inputs and qp.shared():
            return "does not take shared inputs"
        return None


class Adapter(Protocol):
    """One layer under test. Making one imports nothing heavy."""

    @property
    def name(self) -> str:
        """What `get_adapter` finds it by."""

    @property
    def capabilities(self) -> Capabilities:
        """What the layer supports."""

    @property
    def declared(self) -> bool:
        """Whether the layer states its capabilities itself, so that it can be held to them."""

    def version(self) -> str | None:
        """The installed version of the library behind it, or None if that is absent."""

    def install_hint(self) -> str:
        """The command that installs the library."""

    def build(self, example: "QP", tol: float | None) -> Layer:
        """Construct the layer for problems with the shapes and infinite entries of `example`.

        Inputs have one batch dimension or none. `tol=None` means the layer's own default.
        """
