"""What every layer of a comparison is given: a batch of problems and one cotangent."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lqpbench.qp.matrices import LowRank, Pattern, Sparse, from_torch, values_of
from lqpbench.qp.problem import QP, batch_dims

# The oracle costs about n^3 a member. This allows 32 members at n = 250 and 4 at n = 500.
_ORACLE_WORK = 5e8
_FEWEST_CHECKED, _MOST_CHECKED = 2, 128


@dataclass(frozen=True, eq=False)
class Workload:
    """One call of a layer.

    Attributes:
        qp: each input has the batch's one dimension, or none. Q, G and A are dense or `Sparse`.
        cotangent: (batch, n), the gradient of the loss in z.
        gradients: the inputs that need one; None means all.
        expanded: shared inputs that a layer gets as views with the batch dimension.
        low_rank: the factors of Q, for a layer that takes them.
    """

    qp: QP
    cotangent: Tensor
    gradients: tuple[str, ...] | None = None
    expanded: tuple[str, ...] = ()
    low_rank: LowRank | None = None

    @classmethod
    def of(
        cls,
        qp: QP,
        dtype: str,
        seed: int,
        gradients: tuple[str, ...] | None = None,
        low_rank: LowRank | None = None,
    ) -> "Workload":
        """`qp` in `dtype`, with a seeded normal cotangent."""
        inputs: dict[str, Any] = {
            name: from_torch(value) if isinstance(value, Tensor) and value.is_sparse else value
            for name, value in qp.present().items()
        }
        for name, value in inputs.items():
            if isinstance(value, Sparse) and value.ndim == 2 and qp.batch_shape == (1,):
                inputs[name] = Sparse(value.pattern, value.values[None])  # It shares nothing.
        expanded = tuple(name for name, value in inputs.items() if _is_expanded(name, value))
        inputs |= {name: inputs[name][0] for name in expanded}
        normal = np.random.default_rng(seed).standard_normal((*qp.batch_shape, qp.n))
        workload = cls(QP(**inputs), torch.from_numpy(normal), gradients, expanded, low_rank)
        return workload._map(lambda tensor, _: tensor.to(getattr(torch, dtype)))

    @property
    def batch(self) -> int:
        return len(self.cotangent)

    @property
    def checked(self) -> int:
        """How many members, from the first, are held against the oracle."""
        affordable = int(_ORACLE_WORK / self.qp.n**3)
        return min(self.batch, _MOST_CHECKED, max(_FEWEST_CHECKED, affordable))

    @property
    def learned(self) -> list[str]:
        """The inputs whose gradients are asked for."""
        wanted = self.gradients
        return [name for name in self.qp.present() if wanted is None or name in wanted]

    @property
    def is_real_call(self) -> bool:
        """Whether it is a project's call or a recorded one: only those name their gradients."""
        return self.gradients is not None

    def is_shared(self, name: str) -> bool:
        return not batch_dims(name, getattr(self.qp, name))

    def first(self, count: int) -> "Workload":
        """The first `count` members, as views."""
        return self._map(lambda tensor, shared: tensor if shared else tensor[:count])

    def with_views(self, inputs: dict[str, Any]) -> dict[str, Any]:
        """The inputs, with the batch dimension on those that are `expanded`."""
        views = {
            name: inputs[name].expand(self.batch, *inputs[name].shape) for name in self.expanded
        }
        return inputs | views

    def __reduce__(self) -> tuple[Any, ...]:
        # A pickled tensor drags along the whole storage that it is a view of.
        inputs = {name: _as_arrays(value) for name, value in self.qp.present().items()}
        factors = self.low_rank and (self.low_rank.F.numpy(), self.low_rank.d.numpy())
        return _from_arrays, (
            inputs,
            self.cotangent.numpy(),
            self.gradients,
            self.expanded,
            factors,
        )

    def _map(self, change: Callable[[Tensor, bool], Tensor]) -> "Workload":
        """Apply `change(tensor, is_shared)` to every tensor of numbers."""
        inputs: dict[str, Any] = {}
        for name, value in self.qp.present().items():
            values = change(values_of(value), self.is_shared(name))
            inputs[name] = Sparse(value.pattern, values) if isinstance(value, Sparse) else values
        if form := self.low_rank:
            form = LowRank(change(form.F, form.F.ndim == 2), change(form.d, form.d.ndim == 1))
        return replace(
            self, qp=QP(**inputs), cotangent=change(self.cotangent, False), low_rank=form
        )


def _is_expanded(name: str, value: Any) -> bool:
    """p keeps its dimension, so that some input always has the batch's."""
    is_batched = isinstance(value, Tensor) and batch_dims(name, value).numel() > 1
    return name != "p" and is_batched and value.stride(0) == 0


def _as_arrays(value: Any) -> Any:
    if not isinstance(value, Sparse):
        return value.numpy()
    pattern = value.pattern
    return pattern.shape, pattern.rows.numpy(), pattern.columns.numpy(), value.values.numpy()


def _from_arrays(
    arrays: dict[str, Any],
    cotangent: np.ndarray,
    gradients: tuple[str, ...] | None,
    expanded: tuple[str, ...],
    factors: tuple[np.ndarray, np.ndarray] | None,
) -> Workload:
    """Copy into torch's own memory, which is aligned as a user's tensors are."""

    def restore(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            return torch.tensor(value)
        shape, rows, columns, values = value
        return Sparse(Pattern(shape, restore(rows), restore(columns)), restore(values))

    qp = QP(**{name: restore(value) for name, value in arrays.items()})
    low_rank = None if factors is None else LowRank(*map(restore, factors))
    return Workload(qp, restore(cotangent), gradients, expanded, low_rank)
