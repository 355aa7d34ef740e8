"""Differentiable quadratic-programming layers for PyTorch, and the suite that tests them."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from lqpbench.qp.errors import (
    InfeasibleError,
    InputError,
    InvalidDataError,
    NonConvexError,
    NotConvergedError,
    SolveError,
    UnboundedError,
)
from lqpbench.qp.status import Method, Status

if TYPE_CHECKING:
    from lqpbench.layer.api import QPLayer, solve_qp
    from lqpbench.qp.matrices import Diagonal, LowRank
    from lqpbench.qp.solution import Solution
    from lqpbench.recording.recorder import record
    from lqpbench.reference.layer import ADMMLayer

__version__ = "0.1.0"

__all__ = [
    "ADMMLayer",
    "Diagonal",
    "InfeasibleError",
    "InputError",
    "InvalidDataError",
    "LowRank",
    "Method",
    "NonConvexError",
    "NotConvergedError",
    "QPLayer",
    "Solution",
    "SolveError",
    "Status",
    "UnboundedError",
    "record",
    "solve_qp",
]

# Loaded on first use, so that the command line starts without torch.
_HOMES = {
    "ADMMLayer": "lqpbench.reference.layer",
    "Diagonal": "lqpbench.qp.matrices",
    "LowRank": "lqpbench.qp.matrices",
    "QPLayer": "lqpbench.layer.api",
    "Solution": "lqpbench.qp.solution",
    "record": "lqpbench.recording.recorder",
    "solve_qp": "lqpbench.layer.api",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'lqpbench' has no attribute {name!r}")
    globals()[name] = getattr(import_module(_HOMES[name]), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
