"""The dual active-set stage: were it wrong, later stages would hide that, and take far longer."""

import pytest
import torch

from lqpbench import Method, solve_qp
from lqpbench.problems.planted import Recipe, plant


@pytest.mark.parametrize("equalities", [0, 2])
@pytest.mark.parametrize(("n", "rows"), [(3, 40), (10, 200), (13, 13), (34, 90)])
def test_it_finds_the_planted_solution(n, rows, equalities):
    planted = plant(Recipe(n=n, batch=8, inequalities=rows, equalities=equalities, seed=n))
    solution = solve_qp(*planted.qp, route="dense")
    assert (solution.method == Method.ACTIVE_SET).all()
    torch.testing.assert_close(solution.z, planted.z, rtol=0, atol=1e-10)


def test_repeated_rows_and_a_stale_warm_start_do_not_stop_it():
    first, second = (plant(Recipe(n=8, batch=8, inequalities=100, seed=seed)) for seed in (0, 1))
    first_qp, second_qp = (
        each.qp._replace(G=each.qp.G.repeat(1, 2, 1), h=each.qp.h.repeat(1, 2))
        for each in (first, second)
    )
    solution = solve_qp(*second_qp, route="dense", warm_start=solve_qp(*first_qp, route="dense"))
    assert (solution.method == Method.ACTIVE_SET).all()
    torch.testing.assert_close(solution.z, second.z, rtol=0, atol=1e-10)
