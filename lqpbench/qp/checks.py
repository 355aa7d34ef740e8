"""Checks on a layer's arguments: types, shapes and dtypes. None reads a value."""

from numbers import Real
from typing import Any

import torch
from torch import Tensor

from lqpbench.qp.errors import InputError
from lqpbench.qp.matrices import Sparse
from lqpbench.qp.problem import QP, RANKS

Bound = Tensor | float | None

NO_TORCHSCRIPT = (
    "torch.jit cannot record a QP layer, whose steps depend on its data; "
    "use torch.compile, or torch.export with QPLayer."
)
_DTYPES = (torch.float64, torch.float32)


def check_inputs(
    Q: Any, p: Any, G: Any, h: Any, A: Any, b: Any, lb: Any, ub: Any
) -> tuple[QP, tuple[int, ...]]:
    """Return the arguments as a `QP`, with number bounds made tensors, and its batch shape."""
    if torch.jit.is_tracing():
        raise NotImplementedError(NO_TORCHSCRIPT)
    _check_objective(Q, p)
    n = Q.shape[-1]
    _check_rows("G", G, "h", h, Q)
    _check_rows("A", A, "b", b, Q)
    qp = QP(Q, p, G, h, A, b, _as_bound("lb", lb, Q, n), _as_bound("ub", ub, Q, n))
    return qp, _broadcast_batch(qp)


def _check_objective(Q: Any, p: Any) -> None:
    _check_is_tensor("Q", Q)
    if Q.dtype not in _DTYPES:
        raise InputError(f"Q has dtype {Q.dtype}; convert the inputs with .float() or .double().")
    shape = Q.shape
    if len(shape) < 2 or shape[-1] != shape[-2] or shape[-1] == 0:
        raise InputError(f"Q has shape {tuple(shape)}; pass square matrices, (..., n, n), n >= 1.")
    _check_like_q("p", p, Q)
    if not p.ndim or p.shape[-1] != shape[-1]:
        raise InputError(
            f"p has shape {tuple(p.shape)} but Q has {shape[-1]} variables; "
            f"pass p as (..., {shape[-1]})."
        )


def _check_rows(matrix_name: str, matrix: Any, rhs_name: str, rhs: Any, Q: Tensor) -> None:
    if matrix is None and rhs is None:
        return
    if matrix is None or rhs is None:
        given, absent = (rhs_name, matrix_name) if matrix is None else (matrix_name, rhs_name)
        raise InputError(f"{given} was given without {absent}; pass both or neither.")
    _check_like_q(matrix_name, matrix, Q)
    _check_like_q(rhs_name, rhs, Q)
    shape, n = matrix.shape, Q.shape[-1]
    if len(shape) < 2 or shape[-1] != n:
        raise InputError(
            f"{matrix_name} has shape {tuple(shape)} but Q has {n} variables; "
            f"pass {matrix_name} as (..., rows, {n}), even for one row."
        )
    if not rhs.ndim or rhs.shape[-1] != shape[-2]:
        raise InputError(
            f"{rhs_name} has shape {tuple(rhs.shape)} but {matrix_name} has {shape[-2]} row(s); "
            f"pass {rhs_name} as (..., {shape[-2]})."
        )


def _as_bound(name: str, bound: Any, Q: Tensor, n: int) -> Tensor | None:
    if bound is None:
        return None
    if not isinstance(bound, Tensor) and isinstance(bound, Real):
        number = float(bound)
        if abs(number) > torch.finfo(Q.dtype).max:
            number *= torch.inf
        return torch.full((), number, dtype=Q.dtype, device=Q.device)
    _check_like_q(name, bound, Q)
    if bound.ndim and bound.shape[-1] not in (1, n):
        raise InputError(
            f"{name} has shape {tuple(bound.shape)} but Q has {n} variables; "
            f"pass {name} as (..., {n}) or as one number."
        )
    return bound


def _check_is_tensor(name: str, value: Any) -> None:
    if type(value) is Sparse and RANKS[name] == 2:
        return
    if not isinstance(value, Tensor):
        raise InputError(
            f"{name} is a {type(value).__name__}, not a tensor; wrap it in torch.as_tensor()."
        )
    if value.layout is not torch.strided:
        raise InputError(f"{name} is sparse, and must be dense here; call .to_dense() on it.")


def _check_like_q(name: str, value: Any, Q: Tensor) -> None:
    if type(value) is not Tensor or value.layout is not torch.strided:
        _check_is_tensor(name, value)
    if value.dtype is not Q.dtype:
        raise InputError(
            f"{name} has dtype {value.dtype} but Q has {Q.dtype}; "
            f"give all inputs one dtype, for example with {name}.to(Q.dtype)."
        )
    if value.device != Q.device:
        raise InputError(
            f"{name} is on device {value.device} but Q is on {Q.device}; "
            f"move it with {name}.to(Q.device)."
        )


def _broadcast_batch(qp: QP) -> tuple[int, ...]:
    batch: tuple[int, ...] = ()
    for (name, rank), tensor in zip(RANKS.items(), qp, strict=True):
        if tensor is None:
            continue
        leading = tuple(tensor.shape)[:-rank]
        if not batch:
            batch = leading
        elif leading and leading != batch:
            try:
                batch = tuple(torch.broadcast_shapes(batch, leading))
            except RuntimeError:
                raise InputError(
                    f"{name} has batch shape {leading}, which does not broadcast with {batch} of "
                    "the inputs before it; give each input the same batch shape, or none."
                ) from None
    return batch
