"""Measuring one layer on one workload, in this process."""

from dataclasses import dataclass
from time import perf_counter
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lqpbench.adapters.protocol import Adapter
from lqpbench.bench.measuring.memory import PeakMemory
from lqpbench.bench.measuring.saved import saved_bytes
from lqpbench.bench.measuring.workload import Workload
from lqpbench.qp.problem import QP


class Answer(NamedTuple):
    """A layer's z and gradients for the checked members. None is a gradient that it left out.

    `not_finite` names those of them that have a NaN or an infinity anywhere in the whole batch.
    """

    z: np.ndarray
    gradients: dict[str, np.ndarray | None]
    not_finite: tuple[str, ...] = ()


@dataclass(frozen=True)
class Inspection:
    """What one forward and backward pass shows. It starts from a cold heap, so it is no trial."""

    seconds: float
    forward_peak_bytes: int | None
    backward_peak_bytes: int | None
    saved_bytes: int
    iterations: float | None
    fallback_share: float | None
    answer: Answer


class Runner:
    """A layer built for a workload, with every input that it differentiates asking for it."""

    def __init__(self, adapter: Adapter, workload: Workload, tol: float | None) -> None:
        self.workload = workload
        inputs = {name: tensor.detach() for name, tensor in workload.qp.present().items()}
        self._leaves = {
            name: tensor.requires_grad_()
            for name, tensor in inputs.items()
            if name in adapter.capabilities.gradients
        }
        self._inputs = QP(**inputs)._asdict()
        start = perf_counter()
        self._layer = adapter.build(workload.qp, tol)
        self.construction_seconds = perf_counter() - start

    def forward(self) -> Tensor:
        return self._layer(**self._inputs)

    def backward(self, z: Tensor, cotangent: Tensor | None = None) -> dict[str, Tensor | None]:
        cotangent = self.workload.cotangent if cotangent is None else cotangent
        leaves = list(self._leaves.values())
        gradients = torch.autograd.grad(z, leaves, cotangent, allow_unused=True)
        return dict(zip(self._leaves, gradients, strict=True))

    def time_pass(self) -> tuple[float, float]:
        """The seconds of one forward pass and of its backward pass."""
        start = perf_counter()
        z = self.forward()
        middle = perf_counter()
        gradients = self.backward(z)
        end = perf_counter()
        del gradients  # Freeing them is the caller's cost, so it comes after the clock.
        return middle - start, end - middle

    def inspect(self) -> Inspection:
        """Run one pass for its memory, statistics and answer."""
        cotangent = self._checkable_cotangent()
        with PeakMemory() as forward_peak:
            start = perf_counter()
            z = self.forward()
            seconds = perf_counter() - start
        self._check_output(z)
        statistics = self._layer.statistics() if hasattr(self._layer, "statistics") else {}
        saved = saved_bytes(z, self.workload.qp.present().values())
        with PeakMemory() as backward_peak:
            start = perf_counter()
            gradients = self.backward(z, cotangent)
            seconds += perf_counter() - start
        iterations, fallback_share = (
            None if statistics.get(name) is None else float(statistics[name])
            for name in ("iterations", "fallback_share")
        )
        peaks = forward_peak.bytes, backward_peak.bytes
        answer = self._answer(z, gradients)
        return Inspection(seconds, *peaks, saved, iterations, fallback_share, answer)

    def _checkable_cotangent(self) -> Tensor:
        """A shared input's gradient sums over the batch, so unchecked members must add nothing."""
        cotangent = self.workload.cotangent.clone()
        if any(map(self.workload.is_shared, self._leaves)):
            cotangent[self.workload.checked :] = 0
        return cotangent

    def _check_output(self, z: object) -> None:
        expected = tuple(self.workload.cotangent.shape)
        if not isinstance(z, Tensor):
            raise TypeError(f"the layer returned a {type(z).__name__}, not the tensor z")
        if z.shape != expected:
            raise ValueError(f"the layer returned shape {tuple(z.shape)}, not {expected}")
        if not z.requires_grad:
            raise ValueError("the layer's output is not connected to its inputs by autograd")

    def _answer(self, z: Tensor, gradients: dict[str, Tensor | None]) -> Answer:
        def checked_part(tensor: Tensor, shared: bool = False) -> np.ndarray:
            part = tensor if shared else tensor[: self.workload.checked]
            return part.detach().to("cpu", torch.float64, copy=True).numpy()

        parts = {
            name: None if value is None else checked_part(value, self.workload.is_shared(name))
            for name, value in gradients.items()
        }
        # A sum keeps any NaN or infinity, and needs no mask as large as the gradient of Q.
        sums = {k: v.detach().sum() for k, v in {"z": z, **gradients}.items() if v is not None}
        not_finite = tuple(name for name, total in sums.items() if not total.isfinite())
        return Answer(checked_part(z), parts, not_finite)
