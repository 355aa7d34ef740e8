import copy
import math
import subprocess
import sys

import pytest
import torch

from lqpbench import ADMMLayer, InfeasibleError, InputError, InvalidDataError, NonConvexError
from lqpbench.problems.generators import paper, shared_q
from lqpbench.qp.problem import QP
from lqpbench.reference import factor
from lqpbench.verify.oracles.exact import solve_exact

each_backward = pytest.mark.parametrize("backward", ["fixed_point", "kkt", "unroll"])
BASE = paper(6, 4, 0)
ODD = torch.arange(6) % 2 == 1
CASES = {
    "paper": BASE,
    "shared": shared_q(6, 4, 0),
    "only b is batched": QP(BASE.Q[0], BASE.p[0], A=BASE.A[0], b=BASE.b * BASE.p[:, :1]),
    "no equalities": BASE._replace(A=None, b=None),
    "unconstrained": QP(BASE.Q, BASE.p),
    "infinite bounds": BASE._replace(lb=BASE.lb.where(ODD, -math.inf), ub=None),
    "scalar bounds": BASE._replace(lb=BASE.lb[0, 0], ub=BASE.ub[0, 0]),
    "no batch": QP(**{name: value[0] for name, value in BASE.present().items()}),
    "broadcast batch": BASE._replace(p=paper(6, 3, 1).p[:, None]),
    "asymmetric Q": BASE._replace(Q=BASE.Q + BASE.Q.triu(1) - BASE.Q.tril(-1)),
    "tiny row": BASE._replace(A=BASE.A * 1e-9, b=BASE.b * 1e-9),
    "LU one by one": paper(130, 2, 0),
}


def differentiate(layer, qp):
    inputs = {name: value.clone().requires_grad_() for name, value in qp.present().items()}
    z = layer(**inputs)
    cotangent = torch.arange(z.numel(), dtype=z.dtype).cos().reshape(z.shape)
    z.backward(cotangent)
    return z.detach(), cotangent, {name: value.grad for name, value in inputs.items()}


def assert_exact(layer, qp, limit=1e-6):
    z, cotangent, gradients = differentiate(layer, qp)
    exact = solve_exact(qp)
    assert (z.shape, z.dtype) == (exact.z.shape, qp.Q.dtype)
    assert exact.solution_error(z).max() < limit
    assert max(exact.gradient_errors(cotangent, gradients).values()) < limit


@each_backward
@pytest.mark.parametrize("case", CASES)
def test_solution_and_gradients_match_the_oracle(backward, case):
    assert_exact(ADMMLayer(backward, tol=1e-10), CASES[case])


@each_backward
def test_float32_is_as_accurate_as_its_type(backward):
    qp = QP(**{name: value.float() for name, value in BASE.present().items()})
    assert_exact(ADMMLayer(backward, tol=1e-10), qp)


@each_backward
@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_automatic_rho_does_not_depend_on_the_units(backward, unit):
    layer = ADMMLayer(backward, rho="auto", tol=1e-10)
    layer(*BASE)
    iterations = layer.iterations
    assert_exact(layer, BASE._replace(Q=BASE.Q * unit, p=BASE.p * unit))
    assert layer.iterations == iterations


@each_backward
def test_a_repeated_row_changes_nothing(backward):
    layer = ADMMLayer(backward, tol=1e-10)
    z, _, gradients = differentiate(layer, BASE)
    weights = torch.tensor([1, 0.3], dtype=torch.float64)
    repeated = BASE._replace(A=BASE.A * weights[:, None], b=BASE.b * weights)
    z_again, _, again = differentiate(layer, repeated)
    torch.testing.assert_close(z_again, z)
    torch.testing.assert_close(again["p"], gradients["p"])
    torch.testing.assert_close(again["b"] @ weights, gradients["b"][:, 0])


@each_backward
def test_a_vertex_and_a_fixed_variable_have_finite_gradients(backward):
    p = torch.tensor([-9.0, 9, 9])
    qp = QP(
        torch.eye(3), p, A=torch.ones(1, 3), b=torch.ones(1), lb=0 * p, ub=(p.cumsum(0) < 1) * 1.0
    )
    z, _, gradients = differentiate(ADMMLayer(backward, tol=1e-10), qp)
    assert z.tolist() == pytest.approx([1, 0, 0])
    assert gradients["p"].abs().max() < 1e-6
    assert all(gradient.abs().max() < 10 for gradient in gradients.values())


@each_backward
def test_an_empty_batch(backward):
    z, _, gradients = differentiate(ADMMLayer(backward), QP(BASE.Q[0], BASE.p[:0], lb=BASE.lb[:0]))
    assert z.shape == (0, 6)
    assert not gradients["Q"].any()


@pytest.mark.parametrize("backward", ["fixed_point", "kkt"])
def test_a_second_derivative_raises_and_is_never_taken_for_zero(backward):
    Q, p = BASE.Q.clone().requires_grad_(), BASE.p.clone().requires_grad_()
    loss = ADMMLayer(backward)(Q, p).sum()
    (gradient,) = torch.autograd.grad(loss, Q, create_graph=True)
    torch.testing.assert_close(gradient, torch.autograd.grad(loss, Q, retain_graph=True)[0])
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        torch.autograd.grad(loss + gradient.square().sum(), p)


def test_only_unrolling_keeps_more_for_more_iterations():
    def kept(backward, tol):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.nbytes), id):
            ADMMLayer(backward, tol=tol)(*BASE._replace(p=BASE.p.clone().requires_grad_()))
        return sum(sizes)

    assert kept("fixed_point", 1e-10) == kept("fixed_point", 1e-1) > 0
    assert kept("unroll", 1e-10) > 5 * kept("unroll", 1e-1)


@each_backward
def test_a_shared_factor_is_kept_and_never_stale(backward, monkeypatch):
    calls, original = [], factor.factorize
    monkeypatch.setattr(factor, "factorize", lambda *given: calls.append(1) or original(*given))
    layer, qp = ADMMLayer(backward, tol=1e-10), shared_q(6, 4, 0)
    with torch.inference_mode():
        layer(*qp)
    changes = [
        lambda: None,
        lambda: qp.Q.mul_(2),
        lambda: qp.Q.data.diagonal().add_(1),
        lambda: qp.A.numpy().put(0, 3),
        lambda: setattr(layer, "rho", 2.0),
    ]
    for count, change in enumerate(changes, start=2):
        change()
        for scale in (1, 2):
            step = qp._replace(p=(scale * qp.p).requires_grad_())
            z = layer(*step)
            z.sum().backward()
            assert solve_exact(step).solution_error(z.detach()).max() < 1e-8
        assert len(calls) == count
    assert_exact(layer, qp)
    assert_exact(copy.deepcopy(layer), qp)


@pytest.mark.parametrize(
    ("max_iter", "qp"),
    [
        (2, BASE),
        (200, BASE._replace(b=BASE.b * 100)),
        (200, BASE._replace(A=BASE.A.repeat(1, 2, 1), b=BASE.b * torch.tensor([1, 2]))),
    ],
    ids=["too few steps", "infeasible box", "contradictory rows"],
)
def test_stopping_unconverged_warns(max_iter, qp):
    with pytest.warns(RuntimeWarning, match="did not converge for 4 of 4") as caught:
        ADMMLayer(max_iter=max_iter)(*qp)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"G": BASE.A, "h": BASE.b}, InputError, "use QPLayer"),
        ({"p": BASE.p.float()}, InputError, "dtype"),
        ({"p": BASE.p[:, 1:]}, InputError, "shape"),
        ({"p": BASE.p * math.nan}, InvalidDataError, r"p\[0, 0\] is NaN"),
        ({"lb": 3}, InfeasibleError, "bounds cross"),
        ({"Q": BASE.Q - 0.5 * torch.eye(6)}, NonConvexError, "negative eigenvalue"),
    ],
)
def test_bad_inputs_are_refused(changes, error, message):
    with pytest.raises(error, match=message):
        ADMMLayer()(*BASE._replace(**changes))


@pytest.mark.parametrize("setting", [{"backward": "fp"}, {"rho": 0}, {"tol": -1}, {"max_iter": 0}])
def test_bad_settings_are_refused(setting):
    with pytest.raises(InputError, match=f"^{next(iter(setting))} is"):
        ADMMLayer(**setting)


def test_large_systems_survive_set_num_threads():
    script = """
import torch
from lqpbench import ADMMLayer
from lqpbench.problems.generators import paper
torch.set_num_threads(2)
qp = paper(300, 2, 0)
qp.p.requires_grad_()
first, second = (
    torch.autograd.grad(ADMMLayer(backward)(*qp).square().sum(), qp.p)[0]
    for backward in ("fixed_point", "kkt")
)
assert first.any() and torch.allclose(first, second)
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=300)
