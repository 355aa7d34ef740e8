"""Tell whether a QP layer's solutions and gradients are right. See docs/verifying.md."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from lqpbench.adapters.protocol import Capabilities
from lqpbench.verify.findings import Finding, Report, Verdict

if TYPE_CHECKING:
    from lqpbench.qp.problem import QP
    from lqpbench.verify.api import assert_layer_correct, check_layer, reproduce

__all__ = [
    "QP",
    "Capabilities",
    "Finding",
    "Report",
    "Verdict",
    "assert_layer_correct",
    "check_layer",
    "reproduce",
]


def __getattr__(name: str) -> Any:
    """The rest need torch, so they load on first use."""
    if name not in __all__:
        raise AttributeError(f"module 'lqpbench.verify' has no attribute {name!r}")
    home = "lqpbench.qp.problem" if name == "QP" else "lqpbench.verify.api"
    return getattr(import_module(home), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
