import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.func import grad, hessian, jacfwd, jacrev, jvp, vmap

from lqpbench import QPLayer, solve_qp


def everything(engine, **settings):
    def solve(*inputs):
        solution = solve_qp(*inputs, engine=engine, **settings)
        return solution.z, solution.eq_dual, solution.ineq_dual, solution.box_dual

    return solve


@pytest.mark.parametrize("ridge", [0, 0.01])
def test_first_derivatives_of_z_and_the_duals(leaves, engine, ridge):
    options = {"check_forward_ad": True, "check_batched_grad": True, "fast_mode": True}
    assert gradcheck(everything(engine, ridge=ridge), leaves, atol=1e-7, rtol=1e-6, **options)


def test_second_derivatives(leaves, engine):
    leaves[0] = leaves[0][0].detach().requires_grad_()
    options = {"check_fwd_over_rev": True, "fast_mode": True}
    assert gradgradcheck(everything(engine), leaves, atol=1e-6, rtol=1e-5, **options)


def test_the_duals_are_stationary_and_match_the_planted_ones(planted, engine):
    solution = solve_qp(*planted.qp, engine=engine)
    for name in ("z", "eq_dual", "ineq_dual", "box_dual"):
        torch.testing.assert_close(getattr(solution, name), getattr(planted, name))
    assert solution.solved.all()
    assert not solution.degenerate.any()
    assert solution.primal_residual.max() < 1e-13
    assert solution.dual_residual.max() < 1e-13


def test_torch_func(planted, leaves, engine):
    layer, qp = QPLayer(engine=engine), planted.qp
    torch.testing.assert_close(vmap(layer)(*qp), planted.z)

    def loss(*inputs):
        return layer(*inputs).sin().sum()

    expected = torch.autograd.grad(loss(*leaves), leaves)
    torch.testing.assert_close(grad(loss, tuple(range(8)))(*qp), expected)
    torch.testing.assert_close(vmap(grad(loss, tuple(range(8))))(*qp), expected)
    through_vmap = torch.autograd.grad(vmap(layer)(*leaves).sin().sum(), leaves)
    torch.testing.assert_close(through_vmap, expected)

    def of_p(p):
        return layer(qp.Q, p, *qp[2:])

    jacobian = torch.autograd.functional.jacobian(of_p, qp.p)
    assert jacobian.abs().max() > 0.01
    torch.testing.assert_close(jacrev(of_p)(qp.p), jacobian)
    torch.testing.assert_close(jacfwd(of_p)(qp.p), jacobian)
    torch.testing.assert_close(jvp(of_p, (qp.p,), (qp.lb,))[1], (jacobian * qp.lb).sum((-2, -1)))

    def of_q(Q):
        return loss(Q, *(t[0] for t in qp[1:]))

    second = torch.autograd.functional.hessian(of_q, qp.Q[0])
    torch.testing.assert_close(hessian(of_q)(qp.Q[0]), second)


def test_vmap_over_a_scalar_bound_of_a_batch(planted, engine, tensor):
    layer, (Q, p, *_), limits = QPLayer(engine=engine), planted.qp, tensor([0.1, 0.5])
    mapped = vmap(lambda limit: layer(Q, p, lb=-1, ub=limit))(limits)
    torch.testing.assert_close(mapped, torch.stack([layer(Q, p, lb=-1, ub=u) for u in limits]))


def test_a_weakly_active_constraint_counts_as_inactive(engine, tensor):
    p, ub, h = (tensor(v).requires_grad_() for v in ([-1, -2], [1, 5], [2]))
    solution = solve_qp(torch.eye(2).double(), p, tensor([[0, 1]]), h, ub=ub, engine=engine)
    solution.z.sum().backward()
    assert solution.degenerate
    assert (p.grad.tolist(), ub.grad.tolist(), h.grad.tolist()) == ([-1, -1], [0, 0], [0])


def test_one_of_two_equal_rows_takes_the_gradient(engine, tensor):
    h = tensor([1, 1]).requires_grad_()
    G = tensor([[1, 1], [1, 1]])
    solution = solve_qp(torch.eye(2).double(), tensor([-2, -2]), G, h, engine=engine)
    solution.z.sum().backward()
    assert solution.degenerate
    assert sorted(h.grad.tolist()) == pytest.approx([0, 1])


def test_a_flat_direction_is_flagged_and_held(engine, tensor):
    p = tensor([-1, 0]).requires_grad_()
    solution = solve_qp(tensor([[1, 0], [0, 0]]), p, lb=-2, ub=2, engine=engine)
    solution.z.sum().backward()
    assert solution.degenerate
    assert p.grad.tolist() == pytest.approx([-1, 0])


def test_a_fixed_variable_follows_the_bound_that_it_presses_on(engine, tensor):
    lb, ub = (tensor([1, 1]).requires_grad_() for _ in range(2))
    QPLayer(engine=engine)(torch.eye(2).double(), tensor([3, -3]), lb=lb, ub=ub).sum().backward()
    assert (lb.grad.tolist(), ub.grad.tolist()) == ([1, 0], [0, 1])


def test_ridge_gives_a_linear_program_a_gradient(engine, tensor):
    p = tensor([0.1, 0.2]).requires_grad_()
    simplex = {"A": tensor([[1, 1]]), "b": tensor([1]), "lb": 0}
    z = QPLayer(engine=engine, ridge=0.5)(torch.zeros(2, 2).double(), p, **simplex)
    z[0].backward()
    assert z.tolist() == pytest.approx([0.6, 0.4])
    assert p.grad.tolist() == pytest.approx([-1, 1])
