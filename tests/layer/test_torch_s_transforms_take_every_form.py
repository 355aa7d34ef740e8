"""Each is held to a dense solve in the torch engine, which shares no derivative with the routes."""

import gc

import pytest
import torch
from torch import func

from lqpbench import ADMMLayer, Diagonal, InfeasibleError, LowRank, QPLayer, solve_qp
from lqpbench.layer import operators

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")
N = 5
# A chain, a row that is a bound, and a row and its opposite.
ROWS = torch.tensor(
    [[1.0, -1, 0, 0, 0], [0, 1, -1, 0, 0], [0, 0, 0, -2, 0], [0, -1, 1, 0, 0]], dtype=torch.float64
)
FORMS = {
    "dense": (lambda F, d: F @ F.mT + d.diag_embed(), "dense"),
    "dense, sparse route": (lambda F, d: F @ F.mT + d.diag_embed(), "sparse"),
    "diagonal": (lambda F, d: Diagonal(d), "dense"),
    "low rank": (LowRank, "low_rank"),
}


@pytest.fixture(autouse=True)
def fresh_compiler():
    yield
    torch.compiler.reset()


@pytest.fixture
def inputs():
    """F, d, p, the rows' weights, h, A and lb. Only p has a batch dimension."""
    generator = torch.Generator().manual_seed(3)
    F, d, p, weights, h, A, lb = (
        torch.rand(shape, dtype=torch.float64, generator=generator)
        for shape in ((N, 2), (N,), (3, N), (4, N), (4,), (1, N), (N,))
    )
    return F, d + 1, 8 * p - 4, weights + 1, h, A + 1, -lb


def model(form, **settings):
    def outputs(F, d, p, weights, h, A, lb):
        Q, b = FORMS[form][0](F, d), torch.ones_like(h[:1])
        found = solve_qp(Q, p, weights * ROWS, h, A, b, lb, 2.0, **settings)
        return torch.cat([found.z, found.eq_dual, found.ineq_dual, found.box_dual], -1)

    return outputs


@pytest.fixture
def pair(request):
    return model(request.param, route=FORMS[request.param][1]), model(request.param, engine="torch")


def loss(f):
    return lambda *inputs: f(*inputs).sin().sum()


def gradients(f, inputs):
    leaves = [tensor.clone().requires_grad_() for tensor in inputs]
    return torch.autograd.grad(loss(f)(*leaves), leaves, materialize_grads=True)


EVERY, MEMBERS = tuple(range(7)), (None, None, 0, None, None, None, None)
TRANSFORMS = {
    "jacrev": lambda f: func.jacrev(f, EVERY),
    "jacfwd": lambda f: func.jacfwd(f, EVERY),
    "hessian": lambda f: func.hessian(loss(f), EVERY),
    "reverse over forward": lambda f: func.jacrev(func.jacfwd(loss(f), (1, 3)), EVERY),
    "grad of vmap": lambda f: func.grad(loss(func.vmap(f, MEMBERS)), EVERY),
    "vmap of hessian": lambda f: func.vmap(func.hessian(loss(f), (1, 2, 5)), MEMBERS),
    "grad of vmap of grad": lambda f: func.grad(
        loss(func.vmap(func.grad(loss(f), 1), MEMBERS)), EVERY
    ),
    "vectorized hessian": lambda f: (
        lambda *x: torch.autograd.functional.hessian(loss(f), x, vectorize=True)
    ),
    "through a vectorized jacobian": lambda f: (
        lambda *x: gradients(
            lambda *y: torch.autograd.functional.jacobian(f, y, True, vectorize=True)[1], x
        )
    ),
}


@pytest.mark.parametrize("name", TRANSFORMS)
@pytest.mark.parametrize("pair", ["diagonal", "dense, sparse route", "low rank"], indirect=True)
def test_transforms(pair, inputs, name):
    ours, expected = (TRANSFORMS[name](f)(*inputs) for f in pair)
    torch.testing.assert_close(ours, expected, rtol=1e-7, atol=1e-8)


def test_transforms_make_nothing_dense():
    """z = -p / d, in more variables than may be made dense."""
    d = torch.linspace(1, 2, 6000, dtype=torch.float64)

    def total(d):
        return QPLayer()(Diagonal(d), -torch.ones_like(d), lb=0).sum()

    slope, curvature = func.jvp(func.grad(total), (d,), (torch.ones_like(d),))
    torch.testing.assert_close((slope, curvature), (-(d**-2), 2 * d**-3))
    torch.testing.assert_close(func.vmap(func.grad(total))(d[None])[0], slope)


@pytest.mark.parametrize(
    ("pair", "batched"),
    [("dense", False), ("dense, sparse route", True), ("diagonal", False), ("low rank", True)],
    indirect=["pair"],
)
def test_compile_makes_one_graph(pair, inputs, batched):
    ours, reference = pair
    inputs = inputs if batched else (*inputs[:2], inputs[2][0], *inputs[3:])
    compiled = torch.compile(ours, fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(gradients(compiled, inputs), gradients(reference, inputs))


def test_compiled_factors_live_as_long_as_the_graph(inputs, monkeypatch):
    compiled = torch.compile(model("diagonal"), fullgraph=True, backend="aot_eager")
    expected = gradients(model("diagonal", engine="torch"), inputs)
    gc.collect()
    output = compiled(*(tensor.clone().requires_grad_() for tensor in inputs))
    assert len(operators._BY_TICKET) == 1
    del output
    assert len(operators._BY_TICKET) == 0
    with torch.autograd.graph.saved_tensors_hooks(torch.clone, lambda copy: copy):
        torch.testing.assert_close(gradients(compiled, inputs), expected)


@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_torch_s_sparse_tensors(inputs, layout):
    _, d, p, _, h, _, _ = inputs
    sparse = ROWS.to_sparse(layout=layout)

    def solve(G, **settings):
        return lambda d, p: QPLayer(**settings)(d.diag(), p, G, h)

    ours, reference = solve(sparse, route="sparse"), solve(ROWS, engine="torch")
    for transform in (
        lambda f: func.hessian(loss(f), (0, 1)),
        lambda f: func.vmap(func.jacrev(f), (None, 0)),
        lambda f: lambda *x: gradients(torch.compile(f, backend="aot_eager"), x),
    ):
        torch.testing.assert_close(transform(ours)(d, p), transform(reference)(d, p))


def test_a_compiled_error_holds_the_caller_s_variables(inputs):
    F, d, p = inputs[:3]
    compiled = torch.compile(QPLayer(), fullgraph=True, backend="aot_eager")
    with pytest.raises(InfeasibleError) as raised:
        compiled(LowRank(F, d), p, lb=1.0, ub=0.0)
    assert raised.value.solution.z.shape == p.shape


def test_one_graph_under_a_transform_is_refused_by_name(inputs):
    _, d, p = inputs[:3]
    layer = QPLayer()
    gradient = func.grad(lambda d: layer(Diagonal(d), p).sum())
    with pytest.raises(Exception, match="compile without fullgraph"):
        torch.compile(gradient, fullgraph=True, backend="aot_eager")(d)


def test_torchscript_is_refused_and_export_works(inputs):
    _, d, p = inputs[:3]
    for layer in (QPLayer(), ADMMLayer()):
        with pytest.raises(NotImplementedError, match=r"torch\.compile"):
            torch.jit.trace(layer, (d.diag(), p))
    with pytest.raises(NotImplementedError, match=r"torch\.export"):
        torch.jit.script(QPLayer())
    exported = torch.export.export(QPLayer(), (d.diag(), p)).module()
    torch.testing.assert_close(exported(2 * d.diag(), p), -p / d / 2)
