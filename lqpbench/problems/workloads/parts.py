"""What the workloads are built from. Everything is float64 until `pack` casts it."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from lqpbench.qp.problem import QP

Inputs = dict[str, Tensor]


@dataclass(frozen=True)
class WorkloadGenerator:
    """Makes a project's inputs from a seed and a batch size, which defaults to the project's.

    Attributes:
        learned: the inputs whose gradients the project needs.
    """

    make: Callable[..., Inputs]
    learned: tuple[str, ...]

    def __call__(self, *arguments: Any, **options: Any) -> Inputs:
        return self.make(*arguments, **options)

    @property
    def description(self) -> str:
        return " ".join((self.make.__doc__ or "").split())

    @property
    def batch(self) -> int:
        """The project's batch size."""
        return inspect.signature(self.make).parameters["batch"].default

    def sample(self) -> QP:
        """A cheap problem of the same shapes and dtype: a batch size of 1, and no training."""
        untrained = {"steps": 0} if "steps" in inspect.signature(self.make).parameters else {}
        return self.problem(0, 1, **untrained)

    def problem(self, *arguments: Any, **options: Any) -> QP:
        """The same tensors, with None in place of empty ones."""
        return QP(**{k: value for k, value in self(*arguments, **options).items() if value.numel()})


def workload(*learned: str) -> Callable[[Callable[..., Inputs]], WorkloadGenerator]:
    """Mark a function as a workload. Its docstring describes it in reports."""
    return lambda make: WorkloadGenerator(make, learned)


class Random:
    def __init__(self, seed: int) -> None:
        self._source = torch.Generator().manual_seed(seed)

    def normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self._source, dtype=torch.float64)

    def uniform(self, *shape: int, low: float = 0.0, high: float = 1.0) -> Tensor:
        return low + (high - low) * torch.rand(shape, generator=self._source, dtype=torch.float64)

    def order(self, n: int) -> Tensor:
        return torch.randperm(n, generator=self._source)


def eye(n: int) -> Tensor:
    return torch.eye(n, dtype=torch.float64)


def full(n: int, value: float) -> Tensor:
    return torch.full((n,), value, dtype=torch.float64)


def box(lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
    """G and h for lower <= z <= upper."""
    n = lower.shape[-1]
    return torch.cat([eye(n), -eye(n)]), torch.cat([upper, -lower], -1)


def differences(n: int) -> Tensor:
    """(n - 1, n): each entry less the next."""
    return eye(n)[:-1] - eye(n)[1:]


def margins(side: int) -> Tensor:
    """(2 side, side^2): the sums of the rows, then of the columns, of a flattened square."""
    return torch.cat([eye(side).repeat_interleave(side, 1), eye(side).repeat(1, side)])


def pack(
    blocks: Inputs,
    dtype: torch.dtype = torch.float64,
    *,
    batch: int = 1,
    expand: str = "",
    repeat: str = "",
) -> Inputs:
    """Cast, and give the blocks named by letter a batch dimension, as a view or as a copy."""
    blocks = {name: block.to(dtype) for name, block in blocks.items()}
    for name in expand + repeat:
        view = blocks[name].expand(batch, *blocks[name].shape)
        blocks[name] = view.contiguous() if name in repeat else view
    if "A" not in blocks:  # qpth's users pass these, in float32 whatever the others are
        blocks["A"] = blocks["b"] = torch.empty(0, dtype=torch.float32)
    return blocks
