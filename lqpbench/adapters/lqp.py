"""`lqp`: this project's `QPLayer`."""

from typing import Any

import torch
from torch import Tensor

from lqpbench.layer.api import QPLayer
from lqpbench.qp.problem import QP
from lqpbench.qp.status import Method


class _Layer:
    def __init__(self, layer: QPLayer) -> None:
        self._layer = layer

    def __call__(self, **inputs: Tensor | None) -> Tensor:
        self._inputs: dict[str, Any] = inputs
        return self._layer(**inputs)

    def statistics(self) -> dict[str, float]:
        """From solving again, which is repeatable, so that the timed call is the plain one."""
        with torch.no_grad():
            solution = self._layer.solve(**self._inputs)
        return {
            "iterations": solution.iterations.double().mean().item(),
            "fallback_share": (solution.method == Method.FALLBACK).double().mean().item(),
        }


def build(example: QP, tol: float | None) -> _Layer:
    return _Layer(QPLayer() if tol is None else QPLayer(tol=tol))
