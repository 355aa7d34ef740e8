"""Were the dual method or the sweeps wrong, later stages would hide that, and take far longer."""

import pytest
import torch

from lqpbench import Method, solve_qp
from lqpbench.problems.generators import paper
from lqpbench.problems.planted import Recipe, plant


@pytest.mark.parametrize("equalities", [0, 2])
@pytest.mark.parametrize(("n", "rows"), [(3, 40), (10, 200), (13, 13), (34, 90)])
def test_the_dual_method_finds_the_planted_solution(n, rows, equalities):
    planted = plant(Recipe(n=n, batch=8, inequalities=rows, equalities=equalities, seed=n))
    solution = solve_qp(*planted.qp, route="dense")
    assert (solution.method == Method.ACTIVE_SET).all()
    torch.testing.assert_close(solution.z, planted.z, rtol=0, atol=1e-10)


def test_repeated_rows_and_a_stale_warm_start_do_not_stop_the_dual_method():
    first, second = (plant(Recipe(n=8, batch=8, inequalities=100, seed=seed)) for seed in (0, 1))
    first_qp, second_qp = (
        each.qp._replace(G=each.qp.G.repeat(1, 2, 1), h=each.qp.h.repeat(1, 2))
        for each in (first, second)
    )
    solution = solve_qp(*second_qp, route="dense", warm_start=solve_qp(*first_qp, route="dense"))
    assert (solution.method == Method.ACTIVE_SET).all()
    torch.testing.assert_close(solution.z, second.z, rtol=0, atol=1e-10)


@pytest.mark.parametrize("decay", [1.0, 0.1])
@pytest.mark.parametrize("n", [41, 48, 77])
def test_sweeps_leave_the_finish_little_to_do(n, decay):
    qp, index = paper(n, 16, 0), torch.arange(n, dtype=torch.float64)
    qp = qp._replace(Q=qp.Q * decay ** (index - index[:, None]).abs())
    solution = solve_qp(*qp, route="dense")
    assert (solution.method == Method.ACTIVE_SET).all()
    assert solution.iterations.double().mean() < 10
    again = solve_qp(*qp, route="dense", warm_start=solution)
    assert (again.iterations <= 3).all()


def test_one_asymmetric_entry_is_noticed_wherever_it_lies():
    n = 19
    qp, units = paper(n, 1, 0), 0.01 * torch.eye(n * n, dtype=torch.float64).view(-1, n, n)

    def outcome(Q):
        lb = qp.lb.repeat(n * n, 1).requires_grad_()
        z = solve_qp(*qp._replace(Q=Q, lb=lb), route="dense").z
        return z, torch.autograd.grad(z.sin().sum(), lb)

    expected = outcome(qp.Q + (units + units.mT) / 2)
    torch.testing.assert_close(outcome(qp.Q + units), expected, rtol=0, atol=1e-12)
