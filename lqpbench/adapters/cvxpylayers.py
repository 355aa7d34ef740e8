"""`cvxpylayers`: its default backend, diffcp, with the Cholesky factor of Q as a parameter."""

import warnings
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from cvxpylayers.torch import CvxpyLayer
from scipy import sparse
from torch import Tensor

from lqpbench.adapters.blocks import Blocks, Inequalities, complete
from lqpbench.adapters.protocol import Layer
from lqpbench.qp.errors import NonConvexError
from lqpbench.qp.problem import QP

_ROUNDING = 1e-5  # a negative eigenvalue within this share of the largest is taken for rounding
_RIDGE = 1e-12
_SCS_STEPS = 5000
_SMALL = 100


def build(example: QP, tol: float | None) -> Layer:
    blocks = complete(example)
    inequalities = Inequalities(blocks)
    triangle = torch.triu_indices(example.n, example.n)

    def values(qp: Blocks) -> dict[str, Tensor]:
        G, signs, limits = inequalities.split(qp)
        named = {"R": _root(qp.Q)[..., triangle[0], triangle[1]], "p": qp.p, "A": qp.A, "b": qp.b}
        named |= {"G": G, "limits": limits}
        return named | ({"signs": signs} if inequalities.partly_infinite else {})

    problem, z = _problem(blocks, inequalities, triangle.numpy())
    parameters = problem.parameters()
    cone_layer = CvxpyLayer(problem, parameters, [z], canon_backend="COO")
    # LSQR is the faster way to differentiate a large problem, but is inexact on dense rows.
    mode = "lsqr" if example.n > _SMALL and not len(inequalities.general) else "dense"

    def layer(**inputs: Any) -> Tensor:
        qp = complete(QP(**inputs))
        named = values(qp)
        z = _solve(cone_layer, [named[parameter.name()] for parameter in parameters], tol, mode)
        return z.to(qp.Q.dtype).expand(*qp.batch, qp.n)

    return layer


def _solve(cone_layer: CvxpyLayer, values: list[Tensor], tol: float | None, mode: str) -> Tensor:
    """SCS gives the better gradients at a given tolerance. Where it stalls, Clarabel takes over."""
    threads = torch.get_num_threads()
    common: dict[str, Any] = {"n_jobs_forward": threads}
    if torch.is_grad_enabled() and any(value.requires_grad for value in values):
        common |= {"mode": mode, "n_jobs_backward": threads}
    scs = {"solve_method": "SCS", "max_iters": _SCS_STEPS} | ({} if tol is None else {"eps": tol})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        (z,) = cone_layer(*values, solver_args=common | scs)
    if any("Inaccurate" in str(warning.message) for warning in caught):
        limits = () if tol is None else ("tol_gap_abs", "tol_gap_rel", "tol_feas")
        clarabel = {"solve_method": "Clarabel"} | dict.fromkeys(limits, tol)
        (z,) = cone_layer(*values, solver_args=common | clarabel)
    return z


def _problem(
    qp: Blocks, inequalities: Inequalities, triangle: np.ndarray
) -> tuple[cp.Problem, cp.Variable]:
    """Only the triangle of the factor R is a parameter, which halves the solver's matrix."""
    n, m, k = qp.n, qp.b.shape[-1], len(inequalities.general)
    rows, columns = triangle
    z = cp.Variable(n)
    count = len(rows)
    places = (rows * n + columns, np.arange(count))
    scatter = sparse.csr_array((np.ones(count), places), shape=(n * n, count))
    R = cp.reshape(scatter @ cp.Parameter(count, name="R"), (n, n), order="C")
    objective = cp.Minimize(cp.sum_squares(R @ z) / 2 + cp.Parameter(n, name="p") @ z)
    constraints = [cp.Parameter((m, n), name="A") @ z == cp.Parameter(m, name="b")] if m else []
    sides = [cp.Parameter((k, n), name="G") @ z] if k else []
    if len(inequalities.columns):
        signs: Any = inequalities.signs.numpy()
        if inequalities.partly_infinite:
            signs = cp.Parameter(len(signs), name="signs")
        sides.append(cp.multiply(signs, z[inequalities.columns.numpy()]))
    if sides:
        constraints.append(cp.hstack(sides) <= cp.Parameter(len(inequalities), name="limits"))
    return cp.Problem(objective, constraints), z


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
