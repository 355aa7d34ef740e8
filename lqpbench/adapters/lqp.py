"""`lqp`: this project's `QPLayer`."""

from torch import Tensor

from lqpbench.layer.api import QPLayer
from lqpbench.qp.problem import QP
from lqpbench.qp.status import Method


class _Layer:
    def __init__(self, layer: QPLayer) -> None:
        self._layer = layer

    def __call__(self, **inputs: Tensor | None) -> Tensor:
        solution = self._layer.solve(**inputs)  # type: ignore[arg-type]
        # Keeping the solution itself would keep its graph alive.
        self._iterations, self._method = solution.iterations, solution.method
        return solution.z

    def statistics(self) -> dict[str, float]:
        return {
            "iterations": self._iterations.double().mean().item(),
            "fallback_share": (self._method == Method.FALLBACK).double().mean().item(),
        }


def build(example: QP, tol: float | None) -> _Layer:
    return _Layer(QPLayer() if tol is None else QPLayer(tol=tol))
