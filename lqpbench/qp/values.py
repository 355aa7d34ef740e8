"""Finding and describing entries that no QP may hold."""

import torch
from torch import Tensor

from lqpbench.qp.matrices import Sparse, values_of
from lqpbench.qp.problem import QP


def describe_invalid_entry(qp: QP) -> str | None:
    """Name the first NaN, or the first infinity outside h, lb and ub, if there is one."""
    for name, block in qp.present().items():
        tensor = values_of(block).detach()
        if tensor.sum().isfinite():
            continue
        bad = tensor.isnan() if name in ("h", "lb", "ub") else ~tensor.isfinite()
        if bad.any():
            index = _first(bad)
            value = "NaN" if tensor[index].isnan() else "infinite"
            if isinstance(block, Sparse):
                place = (block.pattern.rows[index[-1]], block.pattern.columns[index[-1]])
                index = (*index[:-1], *map(int, place))
            return f"{_entry(name, index)} is {value}"
    return None


def describe_crossed_bounds(qp: QP) -> str | None:
    """Name the first pair of bounds that no finite value meets, if there is one."""
    infinity = qp.p.new_full((), torch.inf)
    lb, ub = torch.broadcast_tensors(
        -infinity if qp.lb is None else qp.lb.detach(),
        infinity if qp.ub is None else qp.ub.detach(),
    )
    crossed = (lb > ub) | lb.isposinf() | ub.isneginf()
    if not crossed.any():
        return None
    index = _first(crossed)
    return (
        f"the bounds cross: {_entry('lb', index)} = {lb[index].item()} "
        f"and {_entry('ub', index)} = {ub[index].item()}"
    )


def _first(mask: Tensor) -> tuple[int, ...]:
    return tuple(mask.nonzero()[0].tolist())


def _entry(name: str, index: tuple[int, ...]) -> str:
    return f"{name}{list(index)}" if index else name
