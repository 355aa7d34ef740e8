"""`cvxpylayers` and `cvxpylayers-moreau`: one cvxpy model, solved through diffcp or by moreau."""

import warnings
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from cvxpylayers.torch import CvxpyLayer
from scipy import sparse
from torch import Tensor

from lqpbench.adapters.blocks import Blocks, complete
from lqpbench.adapters.failures import raise_if_failed
from lqpbench.adapters.patterns import Constraints, entries
from lqpbench.adapters.protocol import Layer
from lqpbench.qp.errors import NonConvexError
from lqpbench.qp.matrices import Matrix, Pattern, Sparse, as_dense, as_sparse
from lqpbench.qp.problem import QP

_ROUNDING = 1e-5  # a negative eigenvalue within this share of the largest is taken for rounding
_RIDGE = 1e-12
_SCS_STEPS = 5000
_SMALL = 100

_Solve = Callable[[list[Tensor]], Tensor]
# z'Qz in terms of a parameter named "Q", and what makes that parameter's value from Q.
_Quadratic = tuple[Any, Callable[[Matrix], Tensor]]


def build(example: QP, tol: float | None, solver: str, method: str | None = None) -> Layer:
    blocks = complete(example)
    constraints, z = Constraints(blocks), cp.Variable(blocks.n)
    quadratic, value_of = (_as_form if solver == "MOREAU" else _as_squares)(blocks.Q, z)
    objective = cp.Minimize(quadratic / 2 + cp.Parameter(blocks.n, name="p") @ z)
    problem = cp.Problem(objective, _rows(constraints, z))
    parameters = problem.parameters()
    if solver == "MOREAU":
        solve = _by_moreau(problem, z, tol, method or "ipm")
    else:
        solve = _by_diffcp(problem, z, tol, method or _usual_derivative(blocks))

    def layer(**inputs: Any) -> Tensor:
        qp = complete(QP(**inputs))
        rows, limits = constraints.values(qp)
        named = {"Q": value_of(qp.Q), "p": qp.p, "rows": rows, "b": qp.b, "limits": limits}
        z = solve([named[parameter.name()].double() for parameter in parameters])
        return z.to(qp.p.dtype).expand(*qp.batch, qp.n)

    return layer


def _by_diffcp(problem: cp.Problem, z: cp.Variable, tol: float | None, mode: str) -> _Solve:
    """SCS gives the better gradients at a given tolerance. Where it stalls, Clarabel takes over."""
    layer = CvxpyLayer(problem, problem.parameters(), [z], solver="DIFFCP", canon_backend="COO")
    scs = {"solve_method": "SCS", "max_iters": _SCS_STEPS} | ({} if tol is None else {"eps": tol})
    limits = () if tol is None else ("tol_gap_abs", "tol_gap_rel", "tol_feas")
    clarabel = {"solve_method": "Clarabel"} | dict.fromkeys(limits, tol)

    def solve(values: list[Tensor]) -> Tensor:
        threads = torch.get_num_threads()
        common: dict[str, Any] = {"n_jobs_forward": threads}
        if torch.is_grad_enabled() and any(value.requires_grad for value in values):
            common |= {"mode": mode, "n_jobs_backward": threads}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            (z,) = layer(*values, solver_args=common | scs)
        if any("Inaccurate" in str(warning.message) for warning in caught):
            (z,) = layer(*values, solver_args=common | clarabel)
        return z

    return solve


def _usual_derivative(qp: Blocks) -> str:
    """LSQR is the faster way to differentiate a large problem, but is inexact on dense rows."""
    return "lsqr" if qp.n > _SMALL and not qp.h.shape[-1] else "dense"


def _by_moreau(problem: cp.Problem, z: cp.Variable, tol: float | None, method: str) -> _Solve:
    from lqpbench.adapters.moreau import ACCEPTED, ipm_settings

    options = {"solver": method, "device": "cpu", "ipm_settings": ipm_settings(tol)}
    layer = CvxpyLayer(
        problem, problem.parameters(), [z], "MOREAU", canon_backend="COO", solver_args=options
    )

    def solve(values: list[Tensor]) -> Tensor:
        (z,) = layer(*values)
        context: Any = layer.ctx.solver_ctx
        statuses = np.atleast_1d(context.get_torch_solver("cpu").info.status)
        raise_if_failed("moreau", [_status_name(status) for status in statuses], ACCEPTED)
        return z

    return solve


def _status_name(status: int) -> str:
    from moreau import SolverStatus

    return SolverStatus(status).name


def _product(pattern: Pattern, name: str, z: cp.Variable) -> Any:
    """Mz, with a parameter for just the entries of M's pattern."""
    count = len(pattern.rows)
    places = (pattern.rows.numpy(), np.arange(count))
    sums = sparse.csr_array((np.ones(count), places), shape=(pattern.shape[0], count))
    if not count:
        return sparse.csr_array(pattern.shape) @ z
    return sums @ cp.multiply(cp.Parameter(count, name=name), z[pattern.columns.numpy()])


def _rows(constraints: Constraints, z: cp.Variable) -> list[Any]:
    m, k = constraints.equalities, constraints.inequalities
    if not m + k:
        return []
    product = _product(constraints.pattern, "rows", z)
    rows = [product[:m] == cp.Parameter(m, name="b")] if m else []
    return rows + ([product[m:] <= cp.Parameter(k, name="limits")] if k else [])


def _is_diagonal(Q: Matrix) -> bool:
    return isinstance(Q, Sparse) and bool((Q.pattern.rows == Q.pattern.columns).all())


def _as_form(Q: Matrix, z: cp.Variable) -> _Quadratic:
    """For a solver that takes a quadratic objective as it is."""
    if not _is_diagonal(Q):
        return cp.quad_form(z, cp.Parameter(Q.shape[-2:], name="Q", PSD=True)), as_dense
    if not len(curved := as_sparse(Q).pattern.rows.numpy()):
        return 0, entries
    return cp.Parameter(len(curved), name="Q", nonneg=True) @ cp.square(z[curved]), entries


def _as_squares(Q: Matrix, z: cp.Variable) -> _Quadratic:
    """|Rz|^2, where only the entries of the Cholesky factor R are parameters."""
    if _is_diagonal(Q):
        return cp.sum_squares(_product(as_sparse(Q).pattern, "Q", z)), _diagonal_root
    R = _factor_pattern(as_sparse(Q).pattern)
    return cp.sum_squares(_product(R, "Q", z)), lambda Q: _root(as_dense(Q))[..., R.rows, R.columns]


def _factor_pattern(Q: Pattern) -> Pattern:
    """Eliminating a row passes its entries on to the first row that it touches."""
    filled = np.eye(Q.shape[0], dtype=bool)
    filled[Q.rows.minimum(Q.columns).numpy(), Q.rows.maximum(Q.columns).numpy()] = True
    for row in filled:
        if len(later := row.nonzero()[0][1:]):
            filled[later[0], later] = True
    return Pattern(Q.shape, *filled.nonzero())


def _diagonal_root(Q: Matrix) -> Tensor:
    if (entries(Q) < 0).any():
        raise NonConvexError("Q is indefinite, so it has no factor to give to cvxpylayers")
    return entries(Q).double().clamp(min=torch.finfo(torch.float64).tiny).sqrt()


def _root(Q: Tensor) -> Tensor:
    """Upper triangular R with R'R = Q. A singular Q gets the least ridge that gives it one."""
    R, failed = torch.linalg.cholesky_ex(Q, upper=True)
    if not failed.any():
        return R
    wide = Q.double()
    eigenvalues = torch.linalg.eigvalsh(wide.detach())
    deficit, largest = (-eigenvalues[..., 0]).clamp(min=0), eigenvalues[..., -1]
    if (deficit > _ROUNDING * largest).any():
        raise NonConvexError("Q is indefinite, so it has no factor to give to cvxpylayers")
    ridge = (deficit + _RIDGE * largest.where(largest > 0, 1)) * (failed > 0)
    shifted = wide + ridge[..., None, None] * torch.eye(Q.shape[-1], dtype=wide.dtype)
    return torch.linalg.cholesky(shifted, upper=True).to(Q.dtype)
