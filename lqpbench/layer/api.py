"""`QPLayer` and `solve_qp`."""

import sys
from collections.abc import Callable
from dataclasses import asdict, fields, replace
from typing import Any

import torch
from torch import Tensor, nn

from lqpbench.layer.autograd import differentiable_solve
from lqpbench.layer.operators import traceable_solve
from lqpbench.layer.results.answer import Answer, Start
from lqpbench.layer.results.failures import as_solution
from lqpbench.layer.stand_in import on_some_engine
from lqpbench.layer.structure import low_rank
from lqpbench.layer.structure.forms import (
    check_route,
    dense_if_required,
    densified,
    has_sparse,
    standard_form,
)
from lqpbench.layer.transforms import is_transformed
from lqpbench.qp.checks import NO_TORCHSCRIPT, Bound, check_inputs
from lqpbench.qp.errors import InputError, SolveError
from lqpbench.qp.matrices import Diagonal, LowRank, Sparse
from lqpbench.qp.problem import QP
from lqpbench.qp.settings import DEFAULT_MAX_ITER, Settings, check_setting_names
from lqpbench.qp.solution import Solution

_NO_ONE_GRAPH = (
    "QPLayer cannot join the graph under torch.func, in forward mode, with a sparse tensor, or "
    "when it smooths or relaxes; compile without fullgraph."
)


class QPLayer(nn.Module):
    """Solves, and differentiates through,

        minimize 0.5 z'Qz + p'z  subject to  Gz <= h,  Az = b,  lb <= z <= ub.

    Args:
        tol: the relative KKT residual that `Status.SOLVED` promises. None means 1e-9 for float64
            and 1e-6 for float32. Answers are usually exact to rounding whatever it is.
        max_iter: the most steps that a member may take before the fallback.
        on_failure: "raise" a `SolveError`, "mask" failed members with zero z and gradient, or
            "relax" an infeasible member's h and b by the least that makes it feasible.
        engine: "compiled" (CPU), "torch" (the inputs' device), or "auto" for the compiled one
            wherever it runs. "auto" copies inputs from a GPU to the CPU, and the results back.
        fallback: whether members left unsolved go to PIQP.
        check_convexity: whether to test Q. Turn it off only if Q is semidefinite by construction.
        ridge: added to Q's diagonal. It gives a linear program a useful gradient.
        route: "dense", "sparse" or "low_rank" to force one, or "auto" for the one predicted to be
            fastest.
        smoothing: above 0, the weight of a log barrier on every inequality and bound. The layer
            returns that smooth problem's solution, and its exact gradient.
        gradient_smoothing: the same, but only the gradient is the smooth problem's.
    """

    def __init__(
        self,
        *,
        tol: float | None = None,
        max_iter: int = DEFAULT_MAX_ITER,
        on_failure: str = "raise",
        engine: str = "auto",
        fallback: bool = True,
        check_convexity: bool = True,
        ridge: float = 0.0,
        route: str = "auto",
        smoothing: float = 0.0,
        gradient_smoothing: float = 0.0,
        **unknown: object,
    ) -> None:
        super().__init__()
        check_setting_names(unknown)
        self._settings = Settings(
            tol=tol,
            max_iter=max_iter,
            on_failure=on_failure,
            engine=engine,
            fallback=fallback,
            check_convexity=check_convexity,
            ridge=ridge,
            route=route,
            smoothing=smoothing,
            gradient_smoothing=gradient_smoothing,
        )

    def forward(
        self,
        Q: Tensor | Diagonal | LowRank,
        p: Tensor,
        G: Tensor | None = None,
        h: Tensor | None = None,
        A: Tensor | None = None,
        b: Tensor | None = None,
        lb: Bound = None,
        ub: Bound = None,
        *,
        warm_start: Solution | None = None,
    ) -> Tensor:
        """Return z (..., n).

        The shapes are Q (..., n, n), p (..., n), G (..., k, n), h (..., k), A (..., m, n),
        b (..., m), and lb, ub (..., n) or numbers. Leading dimensions broadcast. Q, G and A may be
        COO or CSR tensors, and Q a `Diagonal` or a `LowRank`.
        """
        return _solve((Q, p, G, h, A, b, lb, ub), self._settings, warm_start, _only_z)

    def solve(
        self,
        Q: Tensor | Diagonal | LowRank,
        p: Tensor,
        G: Tensor | None = None,
        h: Tensor | None = None,
        A: Tensor | None = None,
        b: Tensor | None = None,
        lb: Bound = None,
        ub: Bound = None,
        *,
        warm_start: Solution | None = None,
    ) -> Solution:
        """Like calling the layer, but return the whole `Solution`."""
        return _solve((Q, p, G, h, A, b, lb, ub), self._settings, warm_start, as_solution)

    def __prepare_scriptable__(self) -> nn.Module:
        raise NotImplementedError(NO_TORCHSCRIPT)

    def extra_repr(self) -> str:
        changed = asdict(self._settings).items() - asdict(Settings()).items()
        return ", ".join(f"{name}={value!r}" for name, value in sorted(changed))


def solve_qp(
    Q: Tensor | Diagonal | LowRank,
    p: Tensor,
    G: Tensor | None = None,
    h: Tensor | None = None,
    A: Tensor | None = None,
    b: Tensor | None = None,
    lb: Bound = None,
    ub: Bound = None,
    *,
    warm_start: Solution | None = None,
    **settings: Any,
) -> Solution:
    """`QPLayer(**settings).solve(...)`, as a function."""
    check_setting_names(settings)
    return _solve((Q, p, G, h, A, b, lb, ub), Settings(**settings), warm_start, as_solution)


def _solve(inputs: tuple[Any, ...], settings: Settings, *rest: Any) -> Any:
    # A compiler that has given up on the caller would still trace each function that it calls.
    if "torch._dynamo" in sys.modules and (
        settings.is_for_training or _is_beyond_the_compiler(inputs)
    ):
        if torch.compiler.is_dynamo_compiling():
            torch._dynamo.graph_break(msg=_NO_ONE_GRAPH)
        return torch.compiler.disable(_check_and_solve)(inputs, settings, *rest)
    return _check_and_solve(inputs, settings, *rest)


def _is_beyond_the_compiler(inputs: tuple[Any, ...]) -> bool:
    """Its graphs hold no sparse tensor, and its custom operators know only plain reverse mode."""
    layouts = [matrix.layout for matrix in inputs[:5:2] if isinstance(matrix, Tensor)]
    return is_transformed() or layouts != [torch.strided] * len(layouts)


def _check_and_solve(
    inputs: tuple[Any, ...],
    settings: Settings,
    warm_start: Solution | None,
    present: Callable[[QP, Answer], Tensor | Solution],
) -> Tensor | Solution:
    if torch._C._is_any_autocast_enabled():
        inputs = tuple(map(_undo_autocast, inputs))
    Q, p, G, h, A, b, lb, ub = inputs
    qp, batch = check_inputs(
        standard_form("Q", Q), p, standard_form("G", G), h, standard_form("A", A), b, lb, ub
    )
    if settings.route != "auto":
        check_route(Q, settings)
    F = None
    if type(Q) is LowRank:
        F, batch = Q.F, low_rank.check_factors(Q.F, qp, batch)
    if qp.p.is_cpu or settings.engine == "torch":
        return present(qp, _solve_any(qp, F, batch, settings, warm_start))
    device = qp.p.device
    if settings.engine == "compiled":
        raise InputError(
            f'engine="compiled" runs on the CPU, but Q is on {device}; pass engine="auto".'
        )
    qp, F = QP(*[_moved(block, "cpu") for block in qp]), _moved(F, "cpu")
    try:
        return _moved(present(qp, _solve_any(qp, F, batch, settings, warm_start)), device)
    except SolveError as error:
        error.solution = _moved(error.solution, device)
        raise


def _only_z(_: QP, answer: Answer) -> Tensor:
    return answer.z


def _moved(value: Any, device: torch.device | str) -> Any:
    """Never an `Answer`: its record is float64, which Apple's GPUs lack."""
    if isinstance(value, Solution):
        parts = {field.name: getattr(value, field.name) for field in fields(value)}
        return Solution(**{name: _moved(part, device) for name, part in parts.items()})
    return None if value is None else value.to(device)


def _solve_any(
    qp: QP, F: Any, batch: tuple[int, ...], settings: Settings, warm_start: Solution | None
) -> Answer:
    """With the factors `F` of a `LowRank`, `qp` has its diagonal for Q."""
    if F is not None:
        return _solve_low_rank(qp, F, batch, settings, warm_start)
    start = None if warm_start is None else _as_start(warm_start, qp, batch)
    return _solve_checked(qp, batch, settings, start)


def _solve_low_rank(
    qp: QP, F: Tensor, batch: tuple[int, ...], settings: Settings, warm_start: Solution | None
) -> Answer:
    start = None
    if warm_start is not None:
        start = low_rank.lift_start(_as_start(warm_start, qp, batch), qp, F)
    lifted = low_rank.lift(qp, F, settings.ridge)
    try:
        answer = _solve_checked(lifted, batch, replace(settings, ridge=0.0), start, F.shape[-1])
    except SolveError as error:
        error.solution = low_rank.drop_from_solution(error.solution, F.shape[-1])
        error.args = (low_rank.in_own_words(str(error), F), *error.args[1:])
        raise
    return low_rank.drop_from_answer(answer, qp, F.shape[-1])


def _solve_checked(
    qp: QP, batch: tuple[int, ...], settings: Settings, start: Start | None, rank: int = 0
) -> Answer:
    """Q, G and A are each dense or `Sparse`. `rank` counts what `low_rank.lift` added."""
    if has_sparse(qp):
        qp = densified(qp, "An empty batch") if 0 in batch else dense_if_required(qp, settings)
    if settings.is_for_training:
        return _solve_for_training(qp, batch, settings, start)
    if (torch.compiler.is_compiling() or _is_tracing()) and not is_transformed():
        return traceable_solve(qp, batch, settings, start, rank)
    return on_some_engine(differentiable_solve, qp, batch, settings, start)


def _solve_for_training(*arguments: Any) -> Answer:
    # Imported here, so that other settings never wait for it.
    from lqpbench.layer.training.solve import solve_for_training

    if _is_tracing():
        raise NotImplementedError(
            'smoothing, gradient_smoothing and on_failure="relax" take steps that depend on '
            "values, which one graph cannot hold; use torch.compile without fullgraph."
        )
    return on_some_engine(solve_for_training, *arguments)


def _is_tracing() -> bool:
    """Whether `make_fx` or a fake-tensor mode is watching."""
    if not torch._C._len_torch_dispatch_stack():
        return False
    keys = torch._C._TorchDispatchModeKey
    return any(torch._C._get_dispatch_mode(key) is not None for key in (keys.PROXY, keys.FAKE))


def _undo_autocast(value: Any) -> Any:
    if isinstance(value, (Diagonal, LowRank)):
        return type(value)(*map(_undo_autocast, vars(value).values()))
    if isinstance(value, Sparse):
        return Sparse(value.pattern, _undo_autocast(value.values))
    is_half = isinstance(value, Tensor) and value.dtype in (torch.float16, torch.bfloat16)
    return value.float() if is_half else value


def _as_start(earlier: Solution, qp: QP, batch: tuple[int, ...]) -> Start:
    if not isinstance(earlier, Solution):
        raise InputError(
            f"warm_start is a {type(earlier).__name__}; pass the Solution that solve_qp or "
            "QPLayer.solve returned."
        )
    duals = (earlier.box_dual, earlier.eq_dual, earlier.ineq_dual)
    sizes, leading = tuple(dual.shape[-1] for dual in duals), tuple(earlier.z.shape[:-1])
    paired = zip(reversed(leading), reversed(batch), strict=False)
    fits = len(leading) <= len(batch) and all(old in (1, new) for old, new in paired)
    if sizes != qp.sizes() or not fits:
        raise InputError(
            f"warm_start has batch shape {leading} and (variables, equalities, inequalities) = "
            f"{sizes}, but this problem has {batch} and {qp.sizes()}; pass a Solution "
            "of the same shape, or None."
        )
    z, stacked = (
        t.detach().to(qp.p).nan_to_num(0, 0, 0) for t in (earlier.z, torch.cat(duals, -1))
    )
    return Start(z, stacked)
