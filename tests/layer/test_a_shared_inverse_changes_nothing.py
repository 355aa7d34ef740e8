"""Members that go through the inverse of their shared Q, against members with a Q each."""

import pytest
import torch

from lqpbench import Status, solve_qp
from lqpbench.layer.dense import engine, inverse
from lqpbench.problems.generators import ill_conditioned, shared_q

N, BATCH = 203, 6


@pytest.fixture(autouse=True)
def inverting_is_free(monkeypatch):
    monkeypatch.setattr(inverse, "_INVERSION_COST", 0)
    monkeypatch.setattr(inverse, "_last", [])
    monkeypatch.setattr(engine, "_plan", engine._plan.__wrapped__)


def outcome(qp, **settings):
    leaves = {name: t.detach().requires_grad_() for name, t in qp.present().items()}
    inputs = leaves | ({"Q": leaves["Q"].repeat(BATCH, 1, 1)} if settings.pop("apart", 0) else {})
    solution = solve_qp(**inputs, route="dense", on_failure="mask", **settings)
    loss = solution.z.sin().sum() + solution.box_dual.square().sum() + solution.eq_dual.sum()
    gradients = torch.autograd.grad(loss, list(leaves.values()))
    return solution.status, solution.method, solution.z, solution.box_dual, gradients


def with_rows(qp):
    G = torch.randn(BATCH, 3, N, dtype=torch.float64, generator=torch.manual_seed(0))
    return qp._replace(G=G, h=-G.new_ones(BATCH, 3), A=qp.A.repeat(BATCH, 1, 1))


def in_other_units(qp):
    unit = torch.logspace(-2, 2, N, dtype=torch.float64)
    Q = (qp.Q + qp.Q.triu(1) - qp.Q.tril(-1)) * unit * unit[:, None]
    return qp._replace(Q=Q, p=qp.p * unit, A=qp.A * unit, lb=qp.lb / unit, ub=qp.ub / unit)


def with_odd_members(qp):
    """One is infeasible, and one has too few free variables for the inverse."""
    qp.b[1] = 1e4
    qp.p[2] *= 100
    return qp


@pytest.mark.parametrize("change", [lambda qp: qp, with_rows, in_other_units, with_odd_members])
@pytest.mark.parametrize("room_for_factors", [0, 1 << 30])
def test_answers_and_gradients_agree(change, room_for_factors, monkeypatch):
    monkeypatch.setattr(engine, "_MOST_BYTES_FOR_SHARED_Q", room_for_factors)
    qp = change(shared_q(N, BATCH, 0))
    found = outcome(qp, ridge=1e-5)
    assert inverse._last[0].inverse is not None
    torch.testing.assert_close(found, outcome(qp, ridge=1e-5, apart=True), rtol=1e-9, atol=1e-9)


def test_float32_with_an_expanded_q_and_number_bounds():
    qp = shared_q(N, BATCH, 0)
    Q, p, A, b = (each.float() for each in (qp.Q, qp.p.requires_grad_(), qp.A, qp.b))
    found, expected = (
        solve_qp(each, p, A=A, b=b, lb=-1.5, ub=2).z
        for each in (Q.expand(BATCH, N, N), Q.repeat(BATCH, 1, 1))
    )
    assert inverse._last[0].inverse is not None
    gradients = [torch.autograd.grad(z.sin().sum(), p) for z in (found, expected)]
    torch.testing.assert_close((found, gradients[0]), (expected, gradients[1]))


def test_the_inverse_follows_the_values_of_q_and_ends_with_it():
    qp = shared_q(N, BATCH, 0)
    solve_qp(*qp)
    first = inverse._last[0].inverse
    solve_qp(*qp._replace(p=-qp.p))
    assert inverse._last[0].inverse is first
    qp.Q.numpy()[5, 5] = -1
    assert (solve_qp(*qp, on_failure="mask").status == Status.NONCONVEX).all()
    del qp
    assert not inverse._last


def test_an_ill_conditioned_q_is_not_inverted():
    qp = ill_conditioned(N, 2, 0)
    solve_qp(*qp._replace(Q=qp.Q[0]))
    assert inverse._last[0].inverse is None
