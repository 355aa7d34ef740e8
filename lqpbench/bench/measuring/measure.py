"""Measuring one layer on one workload, in this process."""

from dataclasses import dataclass
from time import perf_counter, process_time
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lqpbench.adapters.protocol import Adapter
from lqpbench.bench.measuring.inputs import Inputs
from lqpbench.bench.measuring.memory import PeakMemory
from lqpbench.bench.measuring.saved import saved_bytes
from lqpbench.bench.measuring.workload import Workload

# Not zero, on which osqp's backward pass raises.
_NEGLIGIBLE = 1e-25


class Answer(NamedTuple):
    """A layer's z and gradients for the checked members. None is a gradient that it left out.

    `not_finite` names those of them that have a NaN or an infinity anywhere in the whole batch.
    A sparse input's gradient is that of its values. `asked` has a mask for each dense matrix of
    which the layer was given, and so differentiates, only some entries.
    """

    z: np.ndarray
    gradients: dict[str, np.ndarray | None]
    not_finite: tuple[str, ...] = ()
    asked: dict[str, np.ndarray] | None = None


class Turn(NamedTuple):
    """The seconds of one pass. `cpu` is of both parts, summed over the process's threads."""

    forward: float
    backward: float
    cpu: float

    @property
    def seconds(self) -> float:
        return self.forward + self.backward


@dataclass(frozen=True)
class Inspection:
    """What one forward and backward pass shows. It starts from a cold heap, which slows it."""

    first_pass: Turn
    forward_peak_bytes: int | None
    backward_peak_bytes: int | None
    saved_bytes: int
    iterations: float | None
    fallback_share: float | None
    answer: Answer

    @property
    def seconds(self) -> float:
        return self.first_pass.seconds


class Runner:
    """A layer built for a workload, and asked for those of its gradients that the layer has."""

    def __init__(self, adapter: Adapter, workload: Workload, tol: float | None) -> None:
        self.workload = workload
        self._inputs = Inputs(adapter, workload)
        start = perf_counter()
        self._layer = adapter.build(self._inputs.example, tol)
        self.construction_seconds = perf_counter() - start

    def forward(self) -> Tensor:
        return self._layer(**self._inputs.passed())

    def backward(self, z: Tensor, cotangent: Tensor | None = None) -> dict[str, Tensor | None]:
        cotangent = self.workload.cotangent if cotangent is None else cotangent
        if not (leaves := self._inputs.leaves):
            return {}
        gradients = torch.autograd.grad(z, list(leaves.values()), cotangent, allow_unused=True)
        return dict(zip(leaves, gradients, strict=True))

    def time_pass(self) -> tuple[float, float]:
        """The seconds of one forward pass and of its backward pass; 0 if it needs none."""
        start = self._clock()
        z = self.forward()
        middle = self._clock()
        gradients = self.backward(z)
        end = self._clock() if gradients else middle
        del gradients  # Freeing them is the caller's cost, so it comes after the clock.
        return middle - start, end - middle

    def inspect(self) -> Inspection:
        """Run one pass for its memory, statistics and answer."""
        cotangent = self._checkable_cotangent()
        with PeakMemory() as forward_peak:
            start, cpu_start = self._clock(), process_time()
            z = self.forward()
            forward, cpu = self._clock() - start, process_time() - cpu_start
        self._check_output(z)
        statistics = self._layer.statistics() if hasattr(self._layer, "statistics") else {}
        saved = saved_bytes(z, self._inputs.tensors())
        with PeakMemory() as backward_peak:
            start, cpu_start = self._clock(), process_time()
            gradients = self.backward(z, cotangent)
            backward = self._clock() - start if gradients else 0.0
            turn = Turn(forward, backward, cpu + process_time() - cpu_start)
        iterations, fallback_share = (
            None if statistics.get(name) is None else float(statistics[name])
            for name in ("iterations", "fallback_share")
        )
        peaks = forward_peak.bytes, backward_peak.bytes
        answer = self._answer(z, gradients)
        return Inspection(turn, *peaks, saved, iterations, fallback_share, answer)

    def _clock(self) -> float:
        """It stands still while an adapter converts to and from another framework."""
        return perf_counter() - getattr(self._layer, "untimed_seconds", 0.0)

    def _checkable_cotangent(self) -> Tensor:
        """A shared input's gradient sums over the batch, so unchecked members must add nothing."""
        cotangent = self.workload.cotangent.clone()
        if any(map(self.workload.is_shared, self.workload.learned)):
            cotangent[self.workload.checked :] *= _NEGLIGIBLE
        return cotangent

    def _check_output(self, z: object) -> None:
        expected = tuple(self.workload.cotangent.shape)
        if not isinstance(z, Tensor):
            raise TypeError(f"the layer returned a {type(z).__name__}, not the tensor z")
        if z.shape != expected:
            raise ValueError(f"the layer returned shape {tuple(z.shape)}, not {expected}")
        if self._inputs.leaves and not z.requires_grad:
            raise ValueError("the layer's output is not connected to its inputs by autograd")

    def _answer(self, z: Tensor, gradients: dict[str, Tensor | None]) -> Answer:
        def checked_part(tensor: Tensor, shared: bool = False) -> np.ndarray:
            part = tensor if shared else tensor[: self.workload.checked]
            return part.detach().to("cpu", torch.float64, copy=True).numpy()

        whole, asked = self._inputs.restore(gradients)
        parts = {
            name: None if value is None else checked_part(value, self.workload.is_shared(name))
            for name, value in whole.items()
        }
        # A sum keeps any NaN or infinity, and needs no mask as large as the gradient of Q.
        sums = {k: v.detach().sum() for k, v in {"z": z, **whole}.items() if v is not None}
        not_finite = tuple(name for name, total in sums.items() if not total.isfinite())
        masks = {name: mask.numpy() for name, mask in asked.items()}
        return Answer(checked_part(z), parts, not_finite, masks)
