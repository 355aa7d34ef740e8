"""Data that are singular, dependent or consistent but for their rounding."""

import numpy as np
import pytest
import torch

from lqpbench import Status, solve_qp
from tests.layer.awkward.applied import rounded_rows
from tests.layer.awkward.judge import fault


@pytest.fixture
def normal():
    generator = torch.Generator().manual_seed(0)
    return lambda *shape: torch.randn(16, *shape, generator=generator, dtype=torch.float64)


def solve_in_float32(way, p, **others):
    """The solution, and the gradient in p of the sum of z."""
    p = p.float().requires_grad_()
    solution = solve_qp(p=p, **{name: t.float() for name, t in others.items()}, **way)
    return solution, torch.autograd.grad(solution.z.sum(), p)[0].double()


@pytest.mark.parametrize("size", [1, 0])
def test_a_row_that_is_the_sum_of_two_adds_nothing(way, normal, size):
    A, b, p, Q = normal(2, 8), size * normal(2), normal(8), torch.eye(8).double()
    rows, limits = (torch.cat([t, t.sum(1, keepdim=True)], 1) for t in (A, b))
    solution, gradient = solve_in_float32(way, p, Q=Q, A=rows, b=limits)
    inverse = torch.linalg.pinv(A)
    projection = Q - inverse @ A
    z = (inverse @ b[..., None] - projection @ p[..., None])[..., 0]
    torch.testing.assert_close(solution.z.double(), z, atol=1e-5, rtol=0)
    torch.testing.assert_close(gradient, -projection.sum(-1), atol=1e-5, rtol=0)


def test_rows_of_low_rank_keep_that_rank(way, normal):
    A, p, Q = normal(10, 8) @ normal(8, 20), normal(20), torch.eye(20).double()
    b = (A @ normal(20, 1))[..., 0]
    solution, gradient = solve_in_float32(way, p, Q=Q, A=A, b=b)
    torch.testing.assert_close(solution.z.double(), solve_qp(Q, p, A=A, b=b).z, atol=1e-4, rtol=0)
    assert gradient.abs().max() < 5


@pytest.mark.parametrize("box", [{}, {"lb": torch.tensor(-9), "ub": torch.tensor(9)}])
def test_least_squares_of_low_rank_fits(way, normal, box):
    X, y = normal(6, 15), normal(6, 1)
    solution, gradient = solve_in_float32(way, -(X.mT @ y)[..., 0], Q=X.mT @ X, **box)
    assert (X @ solution.z.double()[..., None] - y).abs().max() < 1e-4
    assert solution.degenerate.all()
    assert gradient.abs().max() < 1e3


@pytest.mark.parametrize("box", [{}, {"lb": torch.tensor(0)}])
def test_a_riskless_portfolio_is_found(way, normal, box):
    X, budget = normal(6, 30), {"A": torch.ones(1, 30), "b": torch.ones(1)}
    solution, gradient = solve_in_float32(way, torch.zeros(16, 30), Q=X.mT @ X, **budget, **box)
    assert (X @ solution.z.double()[..., None]).abs().max() < 1e-3
    assert box or solution.degenerate.all()
    assert gradient.abs().max() < 1e3


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("variance", [-1e-17, 0, 1e-36])
def test_a_cash_asset_stays_convex(way, dtype, variance):
    Q = [[4e-4, 1e-4, 2e-18], [1e-4, 9e-4, -1e-18], [2e-18, -1e-18, variance]]
    Q, p = torch.tensor(Q, dtype=dtype), torch.tensor([-1.7e-4, -1.3e-4, 0], dtype=dtype)
    z = solve_qp(Q, p, A=Q.new_ones(1, 3), b=Q.new_ones(1), lb=0, **way).z
    assert z.tolist() == pytest.approx([0.4, 0.1, 0.5], rel=1e-6)


def test_a_zero_diagonal_beside_real_entries_is_not_convex(way, tensor):
    Q, p = tensor([[0, 1e-9], [1e-9, 1]]), tensor([0, 0])
    assert solve_qp(Q, p, lb=-1, ub=1, on_failure="mask", **way).status == Status.NONCONVEX


@pytest.mark.parametrize("as_rows", [False, True])
@pytest.mark.parametrize(
    ("lower", "solved"), [(0.1 + 0.2, True), (0.30000001, True), (0.3001, False)]
)
def test_limits_may_cross_by_their_rounding(any_way, tensor, as_rows, lower, solved):
    limits = {"lb": lower, "ub": 0.3}
    if as_rows:
        limits = {"G": tensor([[-1], [1]]), "h": tensor([-lower, 0.3])}
    solution = solve_qp(tensor([[1]]), tensor([1]), **limits, on_failure="mask", **any_way)
    assert solution.status == (Status.SOLVED if solved else Status.INFEASIBLE)
    if solved:
        assert solution.z.item() == pytest.approx(0.3, abs=2e-8)
        assert (lower - 0.3) / 2 - 1e-13 <= solution.primal_residual <= 1e-7


@pytest.mark.parametrize(("limit", "status"), [(-7e-18, Status.SOLVED), (-1e-9, Status.INFEASIBLE)])
def test_a_zero_row_may_miss_by_the_rounding_of_the_others(way, tensor, limit, status):
    G, h = tensor([[0, 0], [1, 1]]), tensor([limit, 1])
    solution = solve_qp(torch.eye(2).double(), tensor([0, 0]), G, h, on_failure="mask", **way)
    assert solution.status == status


@pytest.mark.parametrize(
    ("G", "box", "expected"),
    [
        ([[1, 1], [-3, -3]], {}, [-0.5, 0.5]),
        ([[1, 0], [-2, 0]], {}, [0, 0]),
        ([[1, 0], [0, 0]], {"lb": 0.0}, [0, 0]),
    ],
)
def test_opposite_limits_have_the_gradient_of_an_equality(engine, tensor, G, box, expected):
    """Their multipliers are zero, and neither engine is helped by presolve here."""
    p = tensor([0, 0]).requires_grad_()
    z = solve_qp(torch.eye(2).double(), p, tensor(G), tensor([0, 0]), **box, engine=engine).z
    assert torch.autograd.grad(z[0], p)[0].tolist() == pytest.approx(expected, abs=1e-14)


@pytest.mark.parametrize("gap", [2.0**-20, 2.0**-30])
@pytest.mark.parametrize("create_graph", [False, True])
def test_nearly_parallel_equalities_meet_far_away(way, tensor, gap, create_graph):
    A, b = tensor([[1, 1, 0], [1, 1 + gap, 0]]), tensor([0, 1]).requires_grad_()
    z = solve_qp(torch.eye(3).double(), tensor([0, 0, 1]), A=A, b=b, **way).z
    assert z.tolist() == pytest.approx([-1 / gap, 1 / gap, -1], rel=1e-6)
    (gradient,) = torch.autograd.grad(z[1], b, create_graph=create_graph)
    assert gradient.tolist() == pytest.approx([-1 / gap, 1 / gap], rel=1e-6)


def test_a_typed_repeat_of_a_row_with_a_small_limit_is_no_conflict(way):
    """The limit is 0.002, so the eighth decimal is more than 1e-7 of it. The box is tight."""
    case = rounded_rows(np.random.default_rng(13307))
    assert fault(case, solve_qp(**case.tensors(), **way)) is None
