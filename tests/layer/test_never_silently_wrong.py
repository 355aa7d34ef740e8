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


@pytest.mark.parametrize("mask", [1e9, 1e12, 1e30])
@pytest.mark.parametrize("ridge", [0, 0.01])
def test_masked_costs_do_not_blind_the_rest(engine, mask, ridge):
    generator = torch.Generator().manual_seed(0)
    p = -torch.rand(20, 12, generator=generator, dtype=torch.float64)
    G = 0.5 + torch.rand(20, 1, 12, generator=generator, dtype=torch.float64)
    masked = torch.arange(12) % 3 == 0
    Q, h = ridge * torch.eye(12).double(), torch.tensor([2.5]).double()
    z = solve_qp(Q, p.masked_fill(masked, mask), G, h, lb=0, ub=1, engine=engine).z
    torch.testing.assert_close(z, solve_qp(Q, p, G, h, lb=0, ub=(~masked).double()).z)


def test_a_huge_cost_is_paid_when_it_must_be(engine, tensor):
    simplex = {"A": tensor([[1, 1, 1]]), "b": tensor([1.5]), "lb": 0, "ub": 1}
    z = solve_qp(torch.zeros(3, 3).double(), tensor([1, 2e8, 1e8]), **simplex, engine=engine).z
    assert z.tolist() == pytest.approx([1, 0, 0.5])


def test_float32_rounding_is_not_taken_for_rank(engine):
    def normal(*shape):
        return torch.randn(16, *shape, generator=generator, dtype=torch.float64)

    generator = torch.Generator().manual_seed(0)
    A, X, p = normal(10, 8) @ normal(8, 20), normal(10, 20), normal(20)
    b, identity = (A @ normal(20, 1))[..., 0], torch.eye(20).double()
    single = solve_qp(identity.float(), p.float(), A=A.float(), b=b.float(), engine=engine)
    torch.testing.assert_close(
        single.z.double(), solve_qp(identity, p, A=A, b=b).z, atol=1e-4, rtol=0
    )

    budget = {"A": torch.ones(1, 20), "b": torch.ones(1)}
    riskless = solve_qp((X.mT @ X).float(), torch.zeros(20), **budget, engine=engine)
    assert riskless.degenerate.all()
    assert (X @ riskless.z.double()[..., None]).abs().max() < 1e-3


def test_large_unrelated_numbers_excuse_nothing(engine, tensor):
    settings, identity = {"engine": engine, "on_failure": "mask"}, torch.eye(2).double()
    empty_row = {"G": tensor([[0, 0]]), "h": tensor([-1]), "lb": -1e13, "ub": 1e13}
    assert solve_qp(identity, tensor([0, 0]), **empty_row, **settings).status == Status.INFEASIBLE
    assert not solve_qp(0 * identity, tensor([1e15, -1]), lb=0, **settings).solved
    saddle = solve_qp(tensor([1e8, -1]).diag(), tensor([0, 0]), lb=-1, ub=1, **settings)
    assert saddle.status == Status.NONCONVEX
    assert solve_qp(torch.eye(1), -torch.ones(1), ub=1e100, **settings).z == 1
