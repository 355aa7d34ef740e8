import pickle
import re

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


def test_a_conflict_is_named_and_measured(way, tensor):
    """z0 + z1 = 5 needs z1 >= 4 where z0 <= 1, but G[1] says z1 <= 2.5. The rest is harmless."""
    G, h = tensor([[1, 1, 1], [0, 1, 0], [0, 0, -1]]), tensor([[9, 7, 0], [9, 2.5, 0]])
    rest = {"A": tensor([[1, 1, 0]]), "b": tensor([5]), "ub": tensor([1, 8, 8])}
    words = r"Member 1 of 2 .* G\[1\], A\[0\] and ub\[0\]\. They conflict by 1\.5,"
    with pytest.raises(lqpbench.InfeasibleError, match=words):
        solve_qp(torch.eye(3).double(), tensor([0, 0, 0]), G, h, **rest, **way)


def test_the_suggested_ridge_mends_the_curvature(way, tensor):
    problem = {"Q": tensor([[1, 3], [3, 1]]), "p": tensor([0, 1]), "lb": -1, "ub": 1} | way
    with pytest.raises(lqpbench.NonConvexError, match=r"eigenvalue is -2\.") as caught:
        solve_qp(**problem, ridge=0.5)
    ridge = float(re.search(r"ridge=([\d.]+\d)", str(caught.value))[1])
    assert ridge < 2.1
    assert solve_qp(**problem, ridge=ridge).solved


def test_large_sparse_problems_are_explained_without_growing_dense():
    n = 30_000
    p, places = torch.zeros(n).double(), torch.tensor([[0, 0], [7, 9]])
    G = torch.sparse_coo_tensor(places, p[:2] + 1, (1, n), check_invariants=True)
    with pytest.raises(lqpbench.InfeasibleError, match=r"G\[0\], lb\[7\] and lb\[9\].* by 3,"):
        solve_qp(lqpbench.Diagonal(p + 1), p, G, p[:1] - 3, lb=0)
    Q = torch.sparse_coo_tensor([[7, 9], [9, 7]], p[:2] + 4, (n, n), check_invariants=True)
    with pytest.raises(lqpbench.NonConvexError, match=r"eigenvalue is -4\."):
        solve_qp(Q, p, lb=0, ub=1)


@pytest.mark.parametrize("caught", [InputError, TypeError])
def test_an_unknown_setting_gets_the_nearest_name(caught):
    with pytest.raises(caught, match="'max_iters'; did you mean 'max_iter'"):
        QPLayer(max_iters=5)
    with pytest.raises(caught, match="'tolerance'; did you mean 'tol'"):
        solve_qp(torch.eye(2), torch.ones(2), tolerance=1e-3)
