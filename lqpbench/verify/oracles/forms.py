"""Sparse inputs. Each is a pattern and its values, and its gradient is that of the values."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from lqpbench.qp.matrices import Pattern, Sparse, from_torch
from lqpbench.qp.problem import QP


def is_torch_sparse(value: Any) -> bool:
    return isinstance(value, Tensor) and value.layout is not torch.strided


def with_patterns(qp: QP) -> QP:
    """The problem, with each of torch's sparse tensors as a `Sparse`."""
    return QP(*(from_torch(x.detach()) if is_torch_sparse(x) else x for x in qp))  # type: ignore[union-attr, arg-type]


def changed(value: Any, change: Callable[[Tensor], Tensor]) -> Any:
    """An input in the same form, with `change` applied to its numbers."""
    return (
        Sparse(value.pattern, change(value.values)) if isinstance(value, Sparse) else change(value)
    )


def each_changed(qp: QP, change: Callable[[Tensor], Tensor]) -> QP:
    return QP(**{name: changed(value, change) for name, value in qp.present().items()})


def comparable(name: str, gradient: Tensor | None, given: Any) -> Tensor:
    """A layer's gradient of the input `given`, as the oracle has it. None counts as zero.

    A layer that needs a symmetric Q may split a pair's gradient between Q[i, j] and Q[j, i] in any
    way, since only their sum reaches the parameters behind Q. So Q's is made symmetric.
    """
    given = from_torch(given.detach()) if is_torch_sparse(given) else given
    if not isinstance(given, Sparse):
        if gradient is None:
            return torch.zeros(given.shape, dtype=torch.float64)
        gradient = gradient.to_dense().double()
        return (gradient + gradient.mT) / 2 if name == "Q" else gradient
    if gradient is None:
        return torch.zeros(given.values.shape, dtype=torch.float64)
    values, pattern = on_pattern(gradient, given).double(), given.pattern
    if name != "Q":
        return values
    slots, found = _find(pattern, pattern.columns * pattern.shape[1] + pattern.rows)
    return (values + values[..., slots].where(found, values)) / 2


def on_pattern(gradient: Tensor, given: Sparse) -> Tensor:
    """(..., entries) from a gradient in any layout, or from its values alone."""
    if not is_torch_sparse(gradient):
        whole = gradient.ndim == len(given.shape)
        return gradient[..., given.pattern.rows, given.pattern.columns] if whole else gradient
    own = from_torch(gradient.detach())
    slots, found = _find(own.pattern, given.pattern.places())
    return torch.nn.functional.pad(own.values, (0, 1))[..., slots.where(found, -1)]


def _find(pattern: Pattern, places: Tensor) -> tuple[Tensor, Tensor]:
    """Each place's slot in the pattern, or else slot 0, and whether it is there."""
    known = torch.cat((pattern.places(), torch.tensor([pattern.shape[0] * pattern.shape[1]])))
    slots = torch.searchsorted(known, places)
    found = known[slots] == places
    return slots * found, found
