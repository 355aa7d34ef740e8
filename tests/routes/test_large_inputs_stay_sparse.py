"""Problems far too large to be made dense, with answers known in closed form."""

import csv

import pytest
import torch
from scipy.optimize import isotonic_regression

from lqpbench import Diagonal, LowRank, Status, solve_qp
from lqpbench.layer import capacity
from lqpbench.layer.sparse import symbolic
from lqpbench.problems.qp_files import read_problem
from lqpbench.problems.workloads.parts import Random, differences, full, margins
from lqpbench.qp.errors import TooLargeError
from lqpbench.qp.matrices import from_torch, multiply

N = 20_000
BUDGET = {"A": full(N, 1)[None], "b": full(1, 1)}


def steps():
    """The rows z_j - z_(j+1)."""
    rows = torch.arange(N - 1)
    places = torch.stack([rows.repeat(2), torch.cat([rows, rows + 1])])
    values = torch.cat([full(N - 1, 1), full(N - 1, -1)])
    return torch.sparse_coo_tensor(places, values, (N - 1, N), check_invariants=True)


def test_the_simplex_against_sorting():
    x = Random(0).normal(N).div(100).requires_grad_()
    ranked = x.sort(descending=True).values
    levels = (ranked.cumsum(0) - 1) / torch.arange(1, N + 1)
    expected = (x - levels[(ranked > levels).sum() - 1]).relu()
    found, weights = solve_qp(Diagonal(full(N, 1)), -x, **BUDGET, lb=0), Random(1).normal(N)
    assert found.route == "sparse"
    torch.testing.assert_close(found.z, expected, rtol=0, atol=1e-15)
    gradients = [torch.autograd.grad(z @ weights, x) for z in (found.z, expected)]
    torch.testing.assert_close(*gradients, rtol=0, atol=1e-12)


def test_a_factor_model_against_woodbury_s_identity():
    rng = Random(0)
    F, d = rng.normal(N, 4).requires_grad_(), rng.uniform(N, low=0.5).requires_grad_()
    p, scaled = rng.normal(N), F / d[:, None]
    expected = scaled @ torch.linalg.solve(torch.eye(4) + F.T @ scaled, scaled.T @ p) - p / d
    found = solve_qp(LowRank(F, d), p, lb=-100)
    assert found.route == "low_rank"
    torch.testing.assert_close(found.z, expected, rtol=0, atol=1e-11)
    gradients = [torch.autograd.grad(z.square().sum(), (F, d)) for z in (found.z, expected)]
    torch.testing.assert_close(*gradients, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(
    ("d", "rest", "status"),
    [
        (1.0, {"h": full(N - 1, -1e-3), "lb": 0, "ub": 1}, Status.INFEASIBLE),
        (
            1.0,
            {
                "h": full(N - 1, -1),
                "A": steps().index_select(0, torch.tensor([7])),
                "b": full(1, 0),
            },
            Status.INFEASIBLE,
        ),
        (0.0, {"h": full(N - 1, 0), "lb": 0}, Status.UNBOUNDED),
        (-1.0, {"h": full(N - 1, 0), "lb": 0, "ub": 1}, Status.NONCONVEX),
    ],
)
def test_failures_are_proved(d, rest, status):
    problem = (Diagonal(full(N, d)), full(N, -1), steps())
    assert solve_qp(*problem, **rest, on_failure="mask").status == status


@pytest.mark.parametrize("curvature", [1, 1e-3])
def test_margins_that_disagree_by_their_rounding_have_moderate_multipliers(curvature):
    side = 70
    masses = Random(0).normal(3, 2, side).float().softmax(-1).double().flatten(1)
    costs, A = Random(1).uniform(3, side * side) / side, margins(side)
    Q = Diagonal(full(side * side, curvature))
    found = solve_qp(Q, costs, A=A.to_sparse(), b=masses, lb=0, fallback=False)
    torch.testing.assert_close(found.z @ A.T, masses, rtol=2e-7, atol=0)
    assert (found.primal_residual > 0).all()
    assert found.eq_dual.abs().max() < 1


@pytest.mark.parametrize("big", [1e8, 1e15])
def test_a_large_variable_elsewhere_excuses_no_row(big):
    n, y = 360, Random(0).normal(360)
    Q, p = Diagonal(full(n + 1, 1)), -torch.cat([y, full(1, big)])
    rising = {"G": differences(n + 1)[:-1].to_sparse(), "h": full(n - 1, 0)}
    expected = isotonic_regression(y).x.tolist()
    assert solve_qp(Q, p, **rising).z[:n].tolist() == pytest.approx(expected, abs=1e-10)
    lb, ub = full(n + 1, -torch.inf), full(n + 1, torch.inf)
    lb[0], ub[n - 1] = 1e-3, 0
    assert solve_qp(Q, p, **rising, lb=lb, ub=ub, on_failure="mask").status == Status.INFEASIBLE


def test_what_needs_dense_matrices_is_refused():
    Q, p = Diagonal(full(N, 1)), full(N, 1)
    with pytest.raises(TooLargeError, match='route="dense" works on dense matrices'):
        solve_qp(Q, p, route="dense")
    with pytest.raises(TooLargeError, match="torch engine works on dense matrices"):
        solve_qp(Q, p, engine="torch")


def test_a_batch_that_would_not_fit_is_refused(monkeypatch):
    monkeypatch.setattr(capacity, "available_bytes", lambda: 2**30)
    with pytest.raises(TooLargeError, match="1000 problem"):
        solve_qp(Diagonal(full(N, 1)), full(N, 1).expand(1000, N), **BUDGET)


def test_a_factor_that_fills_in_beyond_the_memory_is_refused(monkeypatch):
    monkeypatch.setattr(symbolic, "available_bytes", lambda: 2**20)
    monkeypatch.setattr(symbolic, "_SURELY_FIT", 0)
    with pytest.raises(TooLargeError, match="fills in to 39,998 entries"):
        solve_qp(Diagonal(full(N, 1)), full(N, 1), A=steps(), b=full(N - 1, 0))


@pytest.mark.parametrize("name", ["AUG2DCQP", "GOULDQP2", "QSHIP12L", "KSIP"])
def test_public_problems(data_dir, name):
    folder = data_dir / "maros_meszaros_large"
    with (folder / "objectives.csv").open() as table:
        (row,) = (row for row in csv.DictReader(table) if row["name"] == name)
    qp = read_problem(folder / f"{name}.mat", sparse=True)
    p = qp.p.requires_grad_()
    z = solve_qp(*qp, tol=1e-7).z
    value = (z * (multiply(from_torch(qp.Q), z) / 2 + p)).sum()
    assert value.item() == pytest.approx(float(row["objective"]), rel=1e-6)
    # The envelope theorem.
    assert (torch.autograd.grad(value, p)[0] - z).norm() <= 1e-6 * z.norm()
