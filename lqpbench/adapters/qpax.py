"""`qpax`: an interior-point method in JAX, compiled for the batch and run in 64 bits."""

import os
from collections.abc import Callable
from functools import cache, partial
from time import perf_counter
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lqpbench.adapters.blocks import Inequalities, complete, join
from lqpbench.adapters.protocol import Layer
from lqpbench.qp.problem import QP

# XLA's pool ignores the usual thread variables, and reads this one as it starts.
os.environ.setdefault("PJRT_NPROC", str(torch.get_num_threads()))

import jax
import qpax

jax.config.update("jax_enable_x64", True)

_RANKS = (2, 1, 2, 1, 2, 1)
# It has no exact derivative, only that of a point with slack * multiplier = kappa.
_KAPPA = 1e-9
_DEFAULT_TOL = 1e-5
# Its default of 30 stops short on nearly linear problems, and its layer has no status to say so.
_STEPS = 100

_Shapes = tuple[tuple[int, ...], ...]


class _Layer:
    """`untimed_seconds` is the time so far outside qpax's compiled code, which a JAX user saves."""

    def __init__(self, example: QP, tol: float, method: str) -> None:
        self._inequalities, self._settings = Inequalities(complete(example)), (tol, method)
        self.untimed_seconds = 0.0
        self.compiled_for(self._arguments(example))

    def __call__(self, **inputs: Any) -> Tensor:
        start, qp = perf_counter(), QP(**inputs)
        z = _Solve.apply(self, *self._arguments(qp))
        self.untimed_seconds += perf_counter() - start
        return z.reshape(*qp.batch_shape, qp.n).to(qp.p.dtype)

    def compiled_for(self, arguments: tuple[Tensor, ...]) -> tuple[Any, Any]:
        learned = tuple(place for place, tensor in enumerate(arguments) if tensor.requires_grad)
        return _compile(
            tuple(tuple(tensor.shape) for tensor in arguments), learned, *self._settings
        )

    def run_timed(self, compiled: Callable[..., Any], *arrays: Any) -> Any:
        arrays = jax.block_until_ready(arrays)
        start = perf_counter()
        result = jax.block_until_ready(compiled(*arrays))
        self.untimed_seconds -= perf_counter() - start
        return result

    def _arguments(self, inputs: QP) -> tuple[Tensor, ...]:
        qp = complete(inputs)
        G, h = self._inequalities.dense(qp)
        if not len(self._inequalities):  # qpax needs an inequality, so it gets 0 <= 1
            G, h = join([G, G.new_zeros(1, qp.n)], rank=2), join([h, h.new_ones(1)])
        p = qp.p.expand(qp.batch.numel(), qp.n)
        return tuple(block.double() for block in (qp.Q, p, qp.A, qp.b, G, h))


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, layer: _Layer, *arguments: Tensor) -> Tensor:
        forward, ctx.compiled_backward = layer.compiled_for(arguments)
        z, ctx.pullback = layer.run_timed(forward, *map(_to_jax, arguments))
        ctx.layer = layer
        return _to_torch(z)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> Any:
        start = perf_counter()
        found = iter(ctx.layer.run_timed(ctx.compiled_backward, ctx.pullback, _to_jax(cotangent)))
        gradients = [_to_torch(next(found)) if needed else None for needed in ctx.needs_input_grad]
        ctx.layer.untimed_seconds += perf_counter() - start
        return tuple(gradients)


def build(example: QP, tol: float | None, method: str = "implicit") -> Layer:
    """The library's default, "explicit", gives a wrong gradient of G."""
    return _Layer(example, tol or _DEFAULT_TOL, method)


@cache
def _compile(shapes: _Shapes, learned: tuple[int, ...], tol: float, method: str) -> tuple[Any, Any]:
    """The forward pass, which returns z and its pullback, and the backward pass."""
    solve = jax.vmap(
        partial(
            qpax.solve_qp_primal,
            backend=method[0],
            solver_tol=tol,
            target_kappa=_KAPPA,
            max_iter=_STEPS,
        ),
        in_axes=[
            0 if len(shape) > rank else None for shape, rank in zip(shapes, _RANKS, strict=True)
        ],
    )

    def forward(*arguments: Any) -> Any:
        def of_learned(*values: Any) -> Any:
            given = dict(enumerate(arguments)) | dict(zip(learned, values, strict=True))
            return solve(*given.values())

        if not learned:
            return of_learned(), None
        return jax.vjp(of_learned, *(arguments[place] for place in learned))

    compiled = (
        jax.jit(forward).lower(*(jax.ShapeDtypeStruct(each, float) for each in shapes)).compile()
    )
    if not learned:
        return compiled, None
    z, pullback = compiled.out_info
    return compiled, jax.jit(lambda back, cotangent: back(cotangent)).lower(pullback, z).compile()


def _to_jax(tensor: Tensor) -> Any:
    return jax.numpy.asarray(tensor.detach().numpy())


def _to_torch(array: Any) -> Tensor:
    return torch.from_numpy(np.array(array))
