"""Tiny QPs in the shape of faults that users have met in other layers, and public test sets."""

import csv
import json
import os

import pytest
import torch

from lqpbench import Method, Status, solve_qp
from lqpbench.problems.qp_files import read_problems
from lqpbench.qp.problem import QP
from lqpbench.verify.oracles.exact import solve_exact
from lqpbench.verify.oracles.member import Point, largest, members
from lqpbench.verify.oracles.residuals import objective

# The torch engine takes minutes over the larger problems.
LARGEST_FOR_TORCH = 10_000 if os.environ.get("HYPOTHESIS_PROFILE") == "long" else 90


def test_user_cases(data_dir, engine, tensor):
    cases = json.loads((data_dir / "user_cases.json").read_text())
    assert cases
    for case in cases:
        inputs = {name: tensor(value).requires_grad_() for name, value in case["qp"].items()}
        solution = solve_qp(**inputs, on_failure="mask", engine=engine)
        names = [Status(code).name for code in solution.status.flatten().tolist()]
        listed = (
            case["status"] if isinstance(case["status"], list) else [case["status"]] * len(names)
        )
        assert names == listed, case["name"]
        if "z" in case:
            rows = [[0] * inputs["Q"].shape[-1] if row is None else row for row in case["z"]]
            torch.testing.assert_close(solution.z, tensor(rows), rtol=0, atol=1e-12)
        if "gradients" in case:
            (solution.z * tensor(case["loss_weights"])).sum().backward()
            for name, expected in case["gradients"].items():
                torch.testing.assert_close(
                    inputs[name].grad, tensor(expected), rtol=1e-10, atol=1e-12
                )


def solve_and_check(name, qp, engine):
    leaves = QP(**{key: value.clone().requires_grad_() for key, value in qp.present().items()})
    solution = solve_qp(*leaves, engine=engine)
    duals = (solution.eq_dual, solution.ineq_dual, solution.box_dual)
    exact = solve_exact(qp)
    assert max(exact.violations(solution.z).max(), exact.suboptimality(solution.z)) <= 1e-8, name
    # Some variables here weigh nothing, so the duals are judged against the largest force.
    (member,) = members(qp)
    z, y = Point.of(*(part.detach()[0].numpy() for part in (solution.z, *duals)))
    forces = member.Q @ z, member.p, member.combine(y)
    allowed = 1e-6 * max(map(largest, forces)) + member.eps * largest(member.Q) * largest(z)
    assert largest(sum(forces)) <= allowed, name
    assert y[~member.is_equality].min() >= -allowed, name
    room = (member.limits - member.apply(z))[y != 0]
    assert largest(y[y != 0] * room) <= allowed * largest(z), name
    solution.z.sum().backward()
    assert all(leaf.grad.isfinite().all() for leaf in leaves.present().values()), name
    return solution


def test_maros_meszaros(data_dir, engine):
    folder = data_dir / "maros_meszaros"
    with (folder / "objectives.csv").open() as file:
        optima = {row["name"]: float(row["objective"]) for row in csv.DictReader(file)}
    problems, fallbacks = read_problems([folder]), 0
    assert problems.keys() == optima.keys()
    for name, qp in problems.items():
        if engine == "compiled" or qp.n <= LARGEST_FOR_TORCH:
            solution = solve_and_check(name, qp, engine)
            value = objective(qp, solution.z.detach()).item()
            assert value == pytest.approx(optima[name], rel=1e-7, abs=1e-9), name
            fallbacks += int(solution.method == Method.FALLBACK)
    assert fallbacks <= 3


def test_robot_control(data_dir, engine):
    problems = read_problems([data_dir / "mpc"])
    assert problems
    for name, qp in problems.items():
        if engine == "compiled" or qp.n <= LARGEST_FOR_TORCH:
            solve_and_check(name, qp, engine)
