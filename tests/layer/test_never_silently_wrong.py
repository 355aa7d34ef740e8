"""Awkward problems with known outcomes. LQPBENCH_AWKWARD sets how many each engine takes."""

import os
from collections import Counter

import pytest
import torch

from lqpbench import Method, Status, solve_qp
from lqpbench.qp.problem import QP
from lqpbench.verify.oracles.residuals import infeasibility, kkt_residual, objective
from tests.layer.awkward import awkward

SAMPLE = {"compiled": 600, "torch": 25}


def test_every_status_is_true(engine):
    count, outcomes = int(os.environ.get("LQPBENCH_AWKWARD", SAMPLE[engine])), Counter()
    for seed in range(count):
        problem = awkward(seed)
        qp = QP(**{name: t.clone().requires_grad_() for name, t in problem.qp.present().items()})
        solution = solve_qp(*qp, on_failure="mask", engine=engine)
        status = Status(solution.status.item())
        outcomes[status.name] += 1
        outcomes["by fallback"] += int(solution.method == Method.FALLBACK)
        assert status in (problem.status, Status.MAX_ITER), seed
        solution.z.sum().backward()
        assert all(leaf.grad.isfinite().all() for leaf in qp.present().values()), seed
        if status == Status.SOLVED:
            parts = (solution.z, solution.eq_dual, solution.ineq_dual, solution.box_dual)
            z, *duals = (part.detach() for part in parts)
            assert kkt_residual(problem.qp, z, *duals) <= 1e-6, seed
            # Bad scaling can blind a check, so look again in the units that it was made in.
            assert infeasibility(problem.natural, z * problem.units) <= 1e-6, seed
            value = objective(problem.natural, z * problem.units).item()
            assert value == pytest.approx(problem.optimum, rel=1e-6, abs=1e-6), seed
    print(dict(outcomes))
    assert outcomes["MAX_ITER"] <= 2 + count // 200


def test_float32_is_as_accurate_as_its_data(engine):
    for seed in range(SAMPLE[engine]):
        problem = awkward(seed)
        if problem.status == Status.SOLVED and torch.linalg.cond(problem.natural.Q) < 1e3:
            single = {name: t.float() for name, t in problem.natural.present().items()}
            solution = solve_qp(**single, engine=engine)
            assert solution.z.dtype == solution.box_dual.dtype == torch.float32
            value = objective(problem.natural, solution.z).item()
            assert value == pytest.approx(problem.optimum, rel=1e-4, abs=1e-4), seed
