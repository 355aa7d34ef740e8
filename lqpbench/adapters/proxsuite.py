"""`proxsuite`: ProxQP's torch layer, with two-sided rows, on the threads that torch has."""

from collections.abc import Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

import torch
from proxsuite import proxqp
from proxsuite.torch import qplayer
from torch import Tensor

from lqpbench.adapters.blocks import check_still_infinite, complete, join
from lqpbench.adapters.failures import raise_if_failed
from lqpbench.adapters.protocol import Layer
from lqpbench.qp.problem import QP

# Wheels without OpenMP lack the parallel solver.
_PARALLEL = hasattr(proxqp.dense, "solve_in_parallel")


def build(example: QP, tol: float | None) -> Layer:
    blocks = complete(example)
    unbounded = torch.atleast_2d(blocks.lb.isneginf() & blocks.ub.isposinf()).all(0)
    if not blocks.h.shape[-1]:
        unbounded[0] = False  # the layer needs one row, even an infinite one
    bounded = (~unbounded).nonzero()[:, 0]
    identity = torch.eye(example.n, dtype=example.Q.dtype)[bounded]
    solve = _function(tol)

    def layer(**inputs: Any) -> Tensor:
        qp = complete(QP(**inputs))
        if len(bounded) < qp.n:
            check_still_infinite(join([-qp.lb[..., unbounded], qp.ub[..., unbounded]]))
        C = join([qp.G, identity], rank=2)
        lower = join([qp.h.new_full(qp.h.shape[-1:], -torch.inf), qp.lb[..., bounded]])
        upper = join([qp.h, qp.ub[..., bounded]])
        return solve(qp.Q, qp.p, qp.A, qp.b, C, lower, upper)[0].reshape(*qp.batch, qp.n)

    return layer


def _function(tol: float | None) -> Any:
    accuracy = {}
    if tol is not None:
        # The backward pass's regularisation would otherwise put a floor under the gradient's error.
        accuracy = dict.fromkeys(("rho_backward", "mu_backward"), min(max(tol, 1e-9), 1e-6))
        accuracy |= {"eps": tol, "eps_backward": tol}
    library: Any = qplayer.QPFunction(omp_parallel=_PARALLEL, **accuracy).__self__

    class Function(library):
        @staticmethod
        def forward(ctx: Any, *inputs: Tensor) -> Any:
            with _fair_conditions(inputs[0].dtype):
                outputs = library.forward(ctx, *inputs)
            members = map(ctx.vector_of_qps.get, range(ctx.nBatch))
            statuses = [member.results.info.status.name for member in members]
            raise_if_failed("proxsuite", statuses, accepted=("PROXQP_SOLVED",))
            return outputs

        @staticmethod
        def backward(ctx: Any, *cotangents: Tensor) -> Any:
            with _fair_conditions(cotangents[0].dtype):
                return library.backward(ctx, *cotangents)

    return Function.apply


@contextmanager
def _fair_conditions(dtype: torch.dtype) -> Iterator[None]:
    """Lift two handicaps that the layer has no option for.

    It stores gradients in torch's default dtype, and it runs on half of `os.cpu_count()` threads.
    """
    default, system = torch.get_default_dtype(), qplayer.os
    torch.set_default_dtype(dtype)
    qplayer.os = SimpleNamespace(cpu_count=lambda: 2 * torch.get_num_threads())
    try:
        yield
    finally:
        torch.set_default_dtype(default)
        qplayer.os = system
