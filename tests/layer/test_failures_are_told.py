import pickle

import pytest
import torch

import lqpbench
from lqpbench import InputError, Method, QPLayer, Status, solve_qp
from lqpbench.problems.generators import ill_conditioned

INF, NAN = float("inf"), float("nan")


@pytest.mark.parametrize(
    ("name", "value", "status", "error", "words"),
    [
        ("Q", NAN, Status.INVALID, lqpbench.InvalidDataError, r"Q\[1, 0, 0\] is NaN"),
        ("Q", -5, Status.NONCONVEX, lqpbench.NonConvexError, "semidefinite.*ridge"),
        ("p", INF, Status.INVALID, lqpbench.InvalidDataError, r"p\[1, 0\] is infinite"),
        ("G", NAN, Status.INVALID, lqpbench.InvalidDataError, "G"),
        ("A", INF, Status.INVALID, lqpbench.InvalidDataError, "A"),
        ("b", INF, Status.INVALID, lqpbench.InvalidDataError, "b"),
        ("h", NAN, Status.INVALID, lqpbench.InvalidDataError, "h"),
        ("ub", NAN, Status.INVALID, lqpbench.InvalidDataError, "ub"),
        ("h", -INF, Status.INFEASIBLE, lqpbench.InfeasibleError, "constraints"),
        ("b", 1e3, Status.INFEASIBLE, lqpbench.InfeasibleError, "Loosen"),
        ("lb", 99, Status.INFEASIBLE, lqpbench.InfeasibleError, r"lb\[1, 0\] = 99.0 and ub"),
    ],
)
def test_one_bad_member(planted, engine, name, value, status, error, words):
    spoilt = {key: t.clone() for key, t in planted.qp.present().items()}
    spoilt[name][1].view(-1)[0] = value
    with pytest.raises(error, match=f"Member 1 of 3 is {status.name}: .*{words}") as caught:
        QPLayer(engine=engine)(**spoilt)
    assert pickle.loads(pickle.dumps(caught.value)).solution.status.tolist() == [0, status, 0]

    leaves = [t.requires_grad_() for t in spoilt.values()]
    others = [t[::2].clone().requires_grad_() for t in planted.qp]
    layer = QPLayer(engine=engine, on_failure="mask")
    z = layer(*leaves)
    assert z[1].eq(0).all()
    for create_graph in (False, True):
        # Normalising the masked row sends NaN back to it.
        loss = (z / z.norm(dim=-1, keepdim=True))[::2].sum()
        gradients = torch.autograd.grad(loss, leaves, retain_graph=True, create_graph=create_graph)
        alone = layer(*others)
        expected = torch.autograd.grad((alone / alone.norm(dim=-1, keepdim=True)).sum(), others)
        for gradient, right in zip(gradients, expected, strict=True):
            assert gradient[1].eq(0).all()
            torch.testing.assert_close(gradient[::2], right)


def test_a_masked_member_adds_nothing_to_a_shared_gradient(engine, tensor):
    def gradients(p):
        Q, A = tensor([[2, 0.5], [0.5, 1]]).requires_grad_(), tensor([[1, 2]]).requires_grad_()
        z = QPLayer(engine=engine, on_failure="mask")(Q, tensor(p), A=A, b=tensor([1]), lb=-3)
        return torch.autograd.grad(z.sum(), (Q, A))

    torch.testing.assert_close(gradients([[1, 2], [NAN, 0], [0, 1]]), gradients([[1, 2], [0, 1]]))


def test_unbounded_needs_a_feasible_point(engine, tensor):
    G, h = tensor([[0, 1], [0, -1]]), tensor([[1, 0], [1, -2]])
    solution = solve_qp(
        tensor([[0, 0], [0, 1]]), tensor([-1, 0]), G, h, engine=engine, on_failure="mask"
    )
    assert solution.status.tolist() == [Status.UNBOUNDED, Status.INFEASIBLE]
    with pytest.raises(lqpbench.UnboundedError, match="The problem is UNBOUNDED"):
        solve_qp(tensor([[0]]), tensor([1]), engine=engine)


@pytest.mark.parametrize("n", [4, 60])
@pytest.mark.parametrize(("smallest", "convex"), [(-1e-12, True), (-1e-6, True), (-1e-3, False)])
def test_only_rounding_may_be_negative(engine, n, smallest, convex):
    basis = torch.linalg.qr(
        torch.randn(n, n, generator=torch.Generator().manual_seed(0)).double()
    ).Q
    eigenvalues = torch.linspace(smallest, 1, n, dtype=torch.float64)
    for scale in (1e-8, 1e8):
        Q = scale * basis * eigenvalues @ basis.T
        solution = solve_qp(Q, scale * basis[0], lb=-1, ub=1, engine=engine, on_failure="mask")
        assert solution.status == (Status.SOLVED if convex else Status.NONCONVEX)


def test_the_fallback_takes_over_at_the_iteration_cap(engine):
    qp = ill_conditioned(12, 2, 0)
    qp.p.requires_grad_()
    with pytest.raises(lqpbench.NotConvergedError, match="max_iter"):
        solve_qp(*qp, engine=engine, max_iter=2, fallback=False)
    rescued, direct = solve_qp(*qp, engine=engine, max_iter=2), solve_qp(*qp, engine=engine)
    assert (rescued.method == Method.FALLBACK).all()
    assert not (direct.method == Method.FALLBACK).any()
    torch.testing.assert_close(rescued.z, direct.z)
    gradients = [torch.autograd.grad(s.z.square().sum(), qp.p) for s in (rescued, direct)]
    torch.testing.assert_close(*gradients)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"Q": torch.eye(3)[:2]}, "Q has shape"),
        ({"Q": torch.eye(2, dtype=torch.int64)}, "Q has dtype"),
        ({"Q": [[1.0]]}, "Q is a list"),
        ({"p": torch.ones(2).to_sparse()}, "to_dense"),
        ({"p": torch.ones(3)}, "p has shape"),
        ({"p": torch.ones(2).double()}, "p has dtype"),
        ({"p": torch.ones(2, device="meta")}, "p is on device"),
        ({"G": torch.ones(1, 2)}, "G was given without h"),
        ({"A": torch.ones(2), "b": torch.ones(1)}, "A has shape"),
        ({"A": torch.ones(1, 2), "b": torch.ones(2)}, "b has shape"),
        ({"lb": torch.ones(3)}, "lb has shape"),
        ({"p": torch.ones(3, 2), "ub": torch.ones(4, 2)}, "ub has batch shape"),
        ({"tol": 0}, "tol is 0"),
        ({"max_iter": 0.5}, "max_iter"),
        ({"ridge": -1}, "ridge"),
        ({"engine": "gpu"}, "engine is 'gpu'"),
        ({"on_failure": "ignore"}, "on_failure"),
        ({"warm_start": torch.ones(2)}, "warm_start is a Tensor"),
    ],
)
def test_bad_arguments_are_named(change, words):
    with pytest.raises(InputError, match=words):
        solve_qp(**{"Q": torch.eye(2), "p": torch.ones(2)} | change)


def test_too_large_is_refused_before_allocating(engine):
    Q, p = torch.ones(()).expand(64, 200_000, 200_000), torch.ones(()).expand(64, 200_000)
    with pytest.raises(MemoryError, match=r"need about [\d,.]+ GiB"):
        solve_qp(Q, p, engine=engine)
