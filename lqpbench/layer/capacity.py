"""Refusing a problem that would not fit in memory, before anything is allocated."""

import torch

from lqpbench.native.buffers import release_spare_blocks
from lqpbench.native.memory import available_bytes
from lqpbench.qp.errors import TooLargeError
from lqpbench.qp.matrices import values_of
from lqpbench.qp.problem import QP, RANKS

_GIB = 2**30


def require_memory(qp: QP, count: int, engine_bytes: int, keep: bool) -> None:
    """Raise unless the engine's memory, the outputs, and copies and gradients of inputs fit."""
    needed = engine_bytes + count * 8 * 5 * (qp.n + qp.m + qp.k)
    for name, block in qp.present().items():
        tensor = values_of(block)
        size = tensor.numel() * tensor.element_size()
        repeats = not any(tensor.stride()[: -RANKS[name]])
        needed += size * (keep and tensor.requires_grad)
        needed += size * (not tensor.is_contiguous() and not repeats)
    available = _available_bytes(qp.Q.device)
    if available is not None and needed > available:
        # A container counts them as in use.
        release_spare_blocks()
        available = _available_bytes(qp.Q.device)
    if available is not None and needed > available:
        raise TooLargeError(
            f"{count} problem(s) with {qp.n} variables and {qp.m + qp.k} rows need about "
            f"{needed / _GIB:,.1f} GiB of memory, and {available / _GIB:,.1f} GiB is available. "
            "Use a smaller batch, or torch.no_grad() if no gradient is needed; pass matrices that "
            "are mostly zero as sparse tensors."
        )


def _available_bytes(device: torch.device) -> int | None:
    if device.type != "cpu":
        # Other devices raise an error of their own; only the CPU's is answered with a kill.
        return None
    return available_bytes()
