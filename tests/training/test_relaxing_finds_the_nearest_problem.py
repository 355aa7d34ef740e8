from functools import partial

import numpy as np
import pytest
import torch
from scipy.optimize import lsq_linear
from torch.autograd import gradgradcheck

from lqpbench import (
    Diagonal,
    InfeasibleError,
    LowRank,
    QPLayer,
    Status,
    UnboundedError,
    solve_qp,
)

each_way = pytest.mark.parametrize(
    "way", [{"route": "dense"}, {"route": "sparse"}, {"engine": "torch"}], ids=str
)
tensor = partial(torch.tensor, dtype=torch.float64)
close = partial(torch.testing.assert_close, rtol=1e-8, atol=1e-9)
relax = partial(solve_qp, on_failure="relax")


def problem(batch=4, n=5, k=4, m=1, seed=0):
    """The first member is feasible. In the others, two rows contradict each other."""
    draw = partial(torch.rand, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
    L, G, A = (draw(batch, rows, n) - 0.5 for rows in (n, k, m))
    h, b, ub = draw(batch, k), 0.01 * draw(batch, m), 1 + draw(batch, n)
    G[:, 1] = 0.1 * G[:, 1] - G[:, 0]
    h[1:, :2] -= 1.5
    return [L @ L.mT + 0.1 * torch.eye(n), draw(batch, n) - 0.5, G, h, A, b, -ub.flip(-1), ub]


def least_shift(G, h, A, b, lb, ub):
    """By bounded least squares over z and the slacks."""
    k, m = len(h), len(b)
    rows = np.block([[G, np.eye(k)], [A, np.zeros((m, k))]])
    bounds = np.r_[lb, np.zeros(k)], np.r_[ub, np.full(k, np.inf)]
    return tensor(lsq_linear(rows, np.r_[h, b], bounds, "bvls", tol=1e-14).fun)


@each_way
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_contradicting_rows_meet_halfway(way, dtype):
    # z0 <= 0 and z0 >= 2, as one unbatched problem.
    data = torch.eye(2), [0, -3], [[1, 0], [-1, 0]], [0, -2]
    solution = relax(*(torch.as_tensor(value, dtype=dtype) for value in data), **way)
    assert solution.status == Status.INFEASIBLE
    close(solution.z, tensor([1, 3]).to(dtype))
    close(solution.h_shift, tensor([1, 1]).to(dtype))
    assert solution.b_shift.shape == (0,)


@each_way
def test_the_shift_is_the_least_and_the_shifted_problem_is_solved(way):
    Q, p, G, h, A, b, lb, ub = inputs = problem(batch=8)
    solution = relax(*inputs, **way)
    assert solution.status.tolist() == [Status.SOLVED] + 7 * [Status.INFEASIBLE]
    members = zip(*(value.numpy() for value in inputs[2:]), strict=True)
    shifts = torch.cat([solution.h_shift, solution.b_shift], -1)
    close(shifts, torch.stack([least_shift(*member) for member in members]))
    assert not shifts[0].any()
    assert torch.equal(solution.z[0], solve_qp(*inputs, on_failure="mask", **way).z[0])

    z, y, w = solution.z, solution.eq_dual, solution.ineq_dual
    slack = h + solution.h_shift - (G @ z[..., None])[..., 0]
    forces = (Q @ z[..., None] + A.mT @ y[..., None] + G.mT @ w[..., None])[..., 0]
    close(forces + solution.box_dual, -p)
    close((A @ z[..., None])[..., 0], b + solution.b_shift)
    close(torch.minimum(slack, w), torch.zeros_like(w))
    close((z + solution.box_dual).clamp(lb, ub), z)


@each_way
@pytest.mark.parametrize("smoothing", [0, 0.05])
def test_derivatives_pass_through_the_shift(way, smoothing):
    inputs, generator = problem(batch=3), torch.Generator().manual_seed(0)
    directions = [torch.randn(value.shape, generator=generator).double() for value in inputs]

    def solve(step):
        moved = (value + step * each for value, each in zip(inputs, directions, strict=True))
        solution = relax(*moved, smoothing=smoothing, **way)
        return torch.cat([solution.z, solution.h_shift, solution.b_shift], -1).sin().sum()

    zero = tensor(0.0, requires_grad=True)
    close(torch.autograd.grad(solve(zero), zero)[0], (solve(1e-6) - solve(-1e-6)) / 2e-6, rtol=1e-6)
    if way == {"route": "dense"}:
        assert gradgradcheck(solve, zero)


def test_a_loss_on_the_shifts_of_feasible_members_has_a_zero_gradient():
    inputs = [value[0].requires_grad_() for value in problem()]
    relax(*inputs).h_shift.square().sum().backward()
    assert not inputs[3].grad.any()
    assert not solve_qp(*inputs).h_shift.any()


def test_every_form_gives_the_dense_answer():
    Q, p, G, h, A, *rest = problem()
    F, d = Q[..., :2], Q[:, 0].abs()
    for given, dense in ((Diagonal(d), 0), (LowRank(F, d), F @ F.mT)):
        found = relax(given, p, G.to_sparse(), h, A.to_sparse(), *rest)
        expected = relax(dense + d.diag_embed(), p, G, h, A, *rest)
        for name in ("z", "h_shift", "b_shift", "status"):
            close(getattr(found, name), getattr(expected, name))


def test_a_problem_too_large_to_be_dense_is_relaxed():
    ones = torch.ones(5000, dtype=torch.float64)
    b = tensor([6000.0], requires_grad=True)
    solution = relax(LowRank(ones[:, None], ones), 0 * ones, A=ones[None], b=b, ub=1)
    close(solution.z, ones)
    close(solution.b_shift, 5000 - b)
    close(torch.autograd.grad(solution.b_shift.sum(), b)[0], -ones[:1])


@each_way
def test_what_no_shift_helps_is_raised(way):
    layer, G, h = QPLayer(on_failure="relax", **way), tensor([[1, 0], [-1, 0]]), tensor([0, -2])
    with pytest.raises(InfeasibleError, match="shifts only h and b"):
        layer(tensor([[1, 0], [0, 1]]), tensor([0, 1]), G, h, lb=1, ub=0)
    with pytest.raises(UnboundedError):
        layer(tensor([[1, 0], [0, 0]]), tensor([0, 1]), G, h)
