"""The layers that come with the suite. A layer's file, and its library, load only in `build`."""

from dataclasses import dataclass, field
from importlib import import_module, metadata
from typing import TYPE_CHECKING

from lqpbench.adapters.protocol import Capabilities, Layer
from lqpbench.qp.errors import InputError

if TYPE_CHECKING:
    from lqpbench.qp.problem import QP


@dataclass(frozen=True)
class BuiltinAdapter:
    """An adapter whose layer is made by `build(example, tol, **options)` in the file `module`."""

    name: str
    module: str
    distribution: str = "lqpbench"
    requirement: str = "lqpbench"
    capabilities: Capabilities = field(default_factory=Capabilities)
    options: dict[str, str] = field(default_factory=dict)
    declared = True

    def version(self) -> str | None:
        try:
            return metadata.version(self.distribution)
        except metadata.PackageNotFoundError:
            return None

    def install_hint(self) -> str:
        return f"pip install {self.requirement}"

    def build(self, example: "QP", tol: float | None) -> Layer:
        if self.version() is None:
            raise InputError(f"{self.name} is not installed; run `{self.install_hint()}`.")
        return import_module(f"lqpbench.adapters.{self.module}").build(example, tol, **self.options)


_NO_ROWS = ("Q", "p", "A", "b", "lb", "ub")
_ADMM = Capabilities(inputs=_NO_ROWS, gradients=_NO_ROWS)
_FLOAT64 = Capabilities(dtypes=("float64",))

BUILTIN = {
    adapter.name: adapter
    for adapter in (
        BuiltinAdapter("lqp", "lqp"),
        BuiltinAdapter("admm-fp", "admm", capabilities=_ADMM, options={"backward": "fixed_point"}),
        BuiltinAdapter("admm-kkt", "admm", capabilities=_ADMM, options={"backward": "kkt"}),
        BuiltinAdapter("admm-unroll", "admm", capabilities=_ADMM, options={"backward": "unroll"}),
        # qpth declares numpy<2, which it does not need and which cvxpylayers cannot take.
        BuiltinAdapter("qpth", "qpth", "qpth", "--no-deps qpth==0.0.18 && pip install cvxpy"),
        BuiltinAdapter("cvxpylayers", "cvxpylayers", "cvxpylayers", "'cvxpylayers>=1.2'"),
        BuiltinAdapter("proxsuite", "proxsuite", "proxsuite", "'proxsuite>=0.7'"),
        BuiltinAdapter("moreau", "moreau", "moreau", "'moreau>=0.4'", _FLOAT64),
    )
}
