"""The oracle, `bench` and `verify` on problems where a large entry hides a small one's error.

wrong_points.json holds points that a solver with one scale for all entries called solved.
"""

import json
from pathlib import Path

import numpy as np
import pytest
import torch

from lqpbench.bench.measuring.accuracy import Reference
from lqpbench.bench.measuring.measure import Answer
from lqpbench.bench.measuring.workload import Workload
from lqpbench.problems.workloads import WORKLOADS
from lqpbench.verify import QP, check_layer
from lqpbench.verify.oracles.exact import solve_exact
from lqpbench.verify.oracles.residuals import infeasibility, objective
from lqpbench.verify.strategies import Recipe, plant

pytestmark = pytest.mark.usefixtures("no_shrinking")

HERE = Path(__file__).parent
CASES = json.loads((HERE.parent / "layer/awkward/hard_cases.json").read_text())
WRONG = json.loads((HERE / "wrong_points.json").read_text())


def problem(case):
    dtype = getattr(torch, case["dtype"])
    return QP(**{name: torch.tensor([x], dtype=dtype) for name, x in case["qp"].items()})


def solution_failures(qp, z):
    report = check_layer(lambda **_: z, problems=qp, capabilities={"gradients": ()}, isolate=False)
    return [each for each in report.failures if each.check in ("feasibility", "optimality")]


def cases(solved):
    chosen = [case for case in CASES if (case["status"] == "SOLVED") == solved]
    return pytest.mark.parametrize("case", chosen, ids=lambda case: case["name"])


@cases(solved=True)
def test_right_answers_are_accepted_and_wrong_ones_are_not(case):
    qp = problem(case)
    reference = Reference(Workload(qp, qp.p.new_tensor([case.get("loss_weights", [1] * qp.n)])))
    gradients = {name: np.array([value]) for name, value in case.get("gradients", {}).items()}
    if "objective" in case:
        assert objective(qp, solve_exact(qp).z).item() == pytest.approx(case["objective"])
    for key in {"z", "also_z"} & case.keys():
        z = qp.p.new_tensor([case[key]])
        accuracy = reference.judge(Answer(z.double().numpy(), gradients))
        assert accuracy.solved_share == 1
        assert accuracy.gradient_errors.keys() == gradients.keys()
        assert (accuracy.gradient_error or 0) < 1e-9
        assert not solution_failures(qp, z)
    if case["name"] in WRONG:
        z = qp.p.new_tensor([WRONG[case["name"]]])
        assert reference.judge(Answer(z.double().numpy(), {})).solved_share == 0
        assert solution_failures(qp, z)


@cases(solved=False)
def test_a_problem_with_no_solution_blames_no_layer(case):
    qp = problem(case)
    z = qp.p.new_tensor([WRONG.get(case["name"], [0] * qp.n)])
    accuracy = Reference(Workload(qp, z)).judge(Answer(z.double().numpy(), {}))
    assert accuracy.solved_share is accuracy.solution_error is None
    assert "the oracle found no solution" in accuracy.note
    report = check_layer(lambda **_: z, problems=qp, isolate=False)
    assert (report.verdict, report.failures) == ("inconclusive", [])
    if case["name"] in WRONG:
        assert infeasibility(qp, z) > 0.01


@pytest.mark.parametrize("seed", range(20))
def test_each_variable_and_row_may_have_its_own_unit(seed):
    planted = plant(Recipe(n=6, batch=None, inequalities=4, equalities=2, seed=seed))
    random = np.random.default_rng(seed)
    unit, g, a, cost = (torch.tensor(2.0 ** random.integers(-20, 21, n)) for n in (6, 4, 2, 1))
    Q, p, G, h, A, b, lb, ub = planted.qp
    rows = G * unit * g[:, None], h * g, A * unit * a[:, None], b * a
    qp = QP(cost * Q * unit * unit[:, None], cost * p * unit, *rows, lb / unit, ub / unit)
    exact, plain = solve_exact(qp), solve_exact(planted.qp)
    torch.testing.assert_close(exact.z * unit, planted.z, rtol=1e-10, atol=1e-12)
    assert not exact.degenerate
    moved = planted.z + 1e-4
    torch.testing.assert_close(exact.violations(moved / unit), plain.violations(moved))


def test_a_limit_that_is_the_rounding_of_zero_counts_as_zero():
    data = {"Q": np.eye(3), "p": [-1, -2, -4], "A": [[0.1, 0.2, -0.3]], "b": [1e-17], "ub": [9] * 3}
    data |= {"G": [[0, 0, 0]], "h": [-7e-18]}
    exact = solve_exact(QP(**{k: torch.tensor(x, dtype=torch.float64) for k, x in data.items()}))
    assert exact.z.tolist() == pytest.approx([1.5, 3, 2.5])


@pytest.mark.parametrize("name", [name for name in WORKLOADS if not name.endswith("_late")])
def test_the_oracle_solves_every_workload(name):
    workload = Workload.of(WORKLOADS[name].problem(), "float64", seed=0)
    assert solve_exact(workload.first(2).qp).certified.all()


def test_dependent_rows_leave_the_gradient_of_p():
    exact = solve_exact(WORKLOADS["sudoku4_rules"].problem(0, 2))
    assert exact.has_gradient("p").all()
    assert not exact.has_gradient("b").any()
