import copy
import importlib
import inspect
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import lqpbench
from lqpbench import InfeasibleError, InputError, InvalidDataError, Status
from lqpbench.compat import CvxpyLayer

cp = pytest.importorskip("cvxpy")
from benchmarks.cvxpy_layers.models import MODELS, Draw, Example  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
x, y = cp.Variable(3), cp.Parameter(3)
NEAREST = cp.Minimize(cp.sum_squares(x - y))
SIMPLEX = (cp.Problem(NEAREST, [x >= 0, cp.sum(x) == 1]), [y], [x])
Y = torch.tensor([[0.5, 0.1, -2.0], [3.0, 0.0, 0.2]], dtype=torch.float64)
PROJECTED = torch.tensor([[0.7, 0.3, 0.0], [1.0, 0.0, 0.0]], dtype=torch.float64)


@pytest.fixture
def theirs():
    return pytest.importorskip("cvxpylayers.torch").CvxpyLayer


def assert_agrees_with_cvxpy(example):
    values = [value.requires_grad_() for value in example.values(3)]
    results = CvxpyLayer(*example.arguments)(*values)
    assert [r.shape for r in results] == [(3, *v.shape) for v in example.variables]
    found = torch.cat([result[1].flatten() for result in results])
    assert_close(found, torch.tensor(example.solution(values, 1)), rtol=0, atol=1e-6)
    directions, slope = example.slope(values, 1, 1e-5)
    weights = torch.arange(len(found)).double().cos()
    gradients = torch.autograd.grad(found, values, weights, materialize_grads=True)
    along = sum((g * d).sum() for g, d in zip(gradients, directions, strict=True))
    assert along.item() == pytest.approx(weights.numpy() @ slope, rel=1e-4, abs=1e-5)


@pytest.mark.parametrize("name", MODELS)
def test_solutions_and_gradients_are_those_of_cvxpy(name):
    assert_agrees_with_cvxpy(MODELS[name]())


@pytest.mark.filterwarnings("ignore:Reading from a sparse CVXPY expression")
@pytest.mark.parametrize(
    ("shape", "attributes"),
    [
        ((4,), {"nonpos": True}),
        ((), {"nonneg": True}),
        ((2, 3), {"bounds": [-np.arange(6).reshape(2, 3) / 9, None]}),
        ((4,), {"bounds": [np.array([-np.inf, 0, -0.1, -np.inf]), 0.2]}),
        ((3, 3), {"symmetric": True}),
        ((2, 3, 2), {"nonneg": True}),
        ((2, 3), {"sparsity": ([0, 1, 1], [2, 0, 1])}),
    ],
    ids=lambda value: "".join(value) if isinstance(value, dict) else str(len(value)),
)
@pytest.mark.filterwarnings("ignore:The problem has an expression with dimension greater than 2")
def test_a_variable_s_attributes_hold(shape, attributes):
    X, target = cp.Variable(shape, **attributes), cp.Parameter(shape)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - target)), [cp.sum(X) <= 0.3])
    assert_agrees_with_cvxpy(Example(problem, {target: Draw()}, [X]))


def test_a_diagonal_variable_has_zeros_elsewhere():
    X, target = cp.Variable((3, 3), diag=True), cp.Parameter((3, 3))
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cp.sum_squares(X - target))), [target], [X])
    assert_close(layer(Y.T @ Y)[0], (Y.T @ Y).diag().diag())


def test_bounds_may_be_parameters():
    limit = cp.Parameter(3)
    z = cp.Variable(3, bounds=[-1, limit])
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cp.sum_squares(z - y))), [y, limit], [z])
    assert_close(layer(Y, PROJECTED[0])[0], Y.clamp(min=-1).minimum(PROJECTED[0]))


def test_a_quadratic_form_may_have_a_parameter_as_its_matrix():
    P = cp.Parameter((3, 3), PSD=True)
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cp.quad_form(x, P) / 2 - y @ x)), [P, y], [x])
    root = Y.clone().requires_grad_()
    matrix = root.T @ root + torch.eye(3)
    found, exact = layer(matrix, Y)[0], torch.linalg.solve(matrix, Y.T).T
    assert_close(found, exact)
    assert_close(*(torch.autograd.grad(z.sum(), root, retain_graph=True) for z in (found, exact)))


ATOMS = [
    lambda e, w: cp.sum_squares(e),
    lambda e, w: w * cp.norm1(e),
    lambda e, w: cp.quad_over_lin(e, 3),
    lambda e, w: cp.sum(cp.huber(e, 0.4)),
    lambda e, w: cp.sum(cp.square(cp.pos(e))),
    lambda e, w: cp.quad_form(e, np.eye(e.size) + 0.3),
    lambda e, w: w * cp.sum_squares(e),
    lambda e, w: cp.max(e) + cp.sum_largest(e, 2),
    lambda e, w: np.arange(1, e.size + 1) @ cp.power(e, 2),
]


@pytest.mark.filterwarnings("ignore:You are solving a parameterized problem")
@pytest.mark.parametrize("seed", range(20))
def test_models_put_together_at_random_are_right(seed):
    random = np.random.default_rng(seed)
    u, V = cp.Variable(6), cp.Variable((2, 3))
    M, c, d, w = cp.Parameter((4, 6)), cp.Parameter(4), cp.Parameter(6), cp.Parameter(nonneg=True)
    flat, fixed = cp.vec(V, order="C"), random.normal(size=(4, 6))
    parts = [M @ u, M @ flat - c, fixed @ u + c, cp.diff(u) - d[1:], cp.multiply(d, u), u - flat]
    parts += [fixed @ flat, 2 * u[::2] + V[1] - 1, cp.sum(V, axis=0)]
    cost = cp.sum_squares(u - d) + cp.sum_squares(V) + w * u[0]
    for part in random.choice(len(parts), 4):
        term = random.choice(ATOMS)(parts[part], w)
        cost += term if term.is_dpp() else cp.sum_squares(parts[part])
    limits = [-2 * u <= w, u <= 1, u <= 0.5 + w, cp.abs(V) <= 0.7, V[0, 0] == u[1], M @ u <= 1]
    limits += [cp.NonNeg(1 - cp.sum(u)), cp.Zero(u[2] - 2 * V[1, 2]), w * u[3] <= 0.1]
    problem = cp.Problem(cp.Minimize(cost), [each for each in limits if random.random() < 0.4])
    draws = {each: Draw(shared=each is not d and random.random() < 0.5) for each in (M, c, d, w)}
    draws = {each: draws[each] for each in problem.parameters()}
    assert_agrees_with_cvxpy(Example(problem, draws, [[u], [V], [V, u]][seed % 3]))


@pytest.mark.parametrize("sense", [cp.Minimize, lambda cost: cp.Maximize(-cost)])
def test_duals_are_those_of_cvxpy(sense):
    X, target = cp.Variable((2, 3)), cp.Parameter((2, 3))
    limits = [X >= 0, cp.sum(X, axis=1) == 1, cp.abs(X[0, 0] - X[1, 1]) <= 0.05]
    problem = cp.Problem(sense(cp.sum_squares(X - target)), limits)
    duals = [limit.dual_variables[0] for limit in limits]
    assert_agrees_with_cvxpy(Example(problem, {target: Draw(0, 0.5)}, [*duals, X]))


@pytest.mark.parametrize("batch", [(), (1,), (2,)])
def test_the_call_and_its_shapes_are_those_of_cvxpylayers(theirs, batch):
    X, scale, target = cp.Variable((3, 1)), cp.Parameter(), cp.Parameter((3, 1))
    total = cp.sum(X) == scale
    problem = cp.Problem(cp.Maximize(-cp.sum_squares(X - target)), [total, X >= 0])
    arguments = (problem, [target, scale], [X, total.dual_variables[0]], "DIFFCP")
    values = (Y[: batch[0], :, None] if batch else Y[0, :, None], Y[1, 0])
    found, expected = (
        layer(*arguments, solver_args={"eps": 1e-3})(*values, solver_args={"eps": 1e-10})
        for layer in (CvxpyLayer, theirs)
    )
    assert_close(found, expected, rtol=0, atol=1e-6)
    for method in ("__init__", "forward"):
        ours, names = (
            list(inspect.signature(getattr(c, method)).parameters) for c in (CvxpyLayer, theirs)
        )
        assert ours[: len(names)] == names


def test_it_is_an_ordinary_module(theirs):
    layer = copy.deepcopy(CvxpyLayer(*SIMPLEX))
    layer.load_state_dict(theirs(*SIMPLEX).state_dict())
    assert_close(layer(Y.float())[0], PROJECTED.float())
    assert_close(torch.vmap(layer)(Y)[0], PROJECTED)
    assert torch.autograd.gradgradcheck(lambda v: layer(v)[0] ** 2, Y.clone().requires_grad_())
    for rows in (2, 2, 1):
        assert_close(layer(Y[:rows], warm_start=True)[0], PROJECTED[:rows])


def test_float32_parameters_may_conflict_by_their_rounding():
    plan, supply, demand = cp.Variable((6, 6), nonneg=True), cp.Parameter(6), cp.Parameter(6)
    sums = [cp.sum(plan, axis=1) == supply, cp.sum(plan, axis=0) == demand]
    layer = CvxpyLayer(
        cp.Problem(cp.Minimize(cp.sum_squares(plan)), sums), [supply, demand], [plan]
    )
    masses = torch.randn(2, 64, 6, generator=torch.Generator().manual_seed(0)).softmax(-1)
    (found,) = layer(*masses)
    assert_close(torch.stack([found.sum(2), found.sum(1)]), masses, rtol=0, atol=1e-6)
    with pytest.raises(InfeasibleError):
        layer(masses[0], 1.0001 * masses[1])


def test_a_failure_raises_or_is_masked():
    arguments = (cp.Problem(cp.Minimize(cp.sum_squares(x)), [x >= y, cp.sum(x) <= 1]), [y], [x])
    with pytest.raises(InfeasibleError):
        CvxpyLayer(*arguments)(Y)
    with pytest.raises(InvalidDataError, match=r"Parameter 0 .* \[0, 2\]"):
        CvxpyLayer(*arguments)(Y.sqrt())
    (found,), solution = CvxpyLayer(*arguments, on_failure="mask").solve(Y)
    assert solution.status.tolist() == [Status.SOLVED, Status.INFEASIBLE]
    assert_close(found, torch.stack([Y[0].relu(), 0 * Y[1]]))


@pytest.mark.parametrize(
    ("cost", "cone"),
    [
        (cp.norm(x) + cp.sum_squares(x - y), "second-order"),
        (-cp.sum(cp.entr(x)) - y @ x, "exponential"),
    ],
)
def test_another_cone_goes_to_cvxpylayers_with_one_warning(theirs, cost, cone, monkeypatch):
    arguments = (cp.Problem(cp.Minimize(cost), [cp.sum(x) == 1]), [y], [x])
    with pytest.warns(UserWarning, match=f"the {cone} cone") as warned:
        layer = CvxpyLayer(*arguments, solver_args={"eps": 1e-9})
    assert [each.filename for each in warned] == [__file__]
    assert_close(layer(Y), theirs(*arguments, solver_args={"eps": 1e-9})(Y))
    monkeypatch.setitem(sys.modules, "cvxpylayers.torch", None)
    with pytest.raises(InputError, match=f"{cone} cone. Run pip install cvxpylayers"):
        CvxpyLayer(*arguments)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((cp.Problem(cp.Minimize(cp.multiply(y, y) @ x)), [y], [x]), "must be DPP"),
        ((SIMPLEX[0], [], [x]), "exactly match"),
        ((SIMPLEX[0], [y], x), "pass a list"),
        ((SIMPLEX[0], [y], [cp.Variable()]), r"variables\[0\] is not in"),
        ((cp.Problem(NEAREST, [x == cp.Variable(3, integer=True)]), [y], [x]), "integer"),
    ],
)
def test_a_bad_model_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        CvxpyLayer(*arguments)


@pytest.mark.parametrize("values", [(), (Y, Y), (Y.T,), (Y[None],), (Y.numpy(),)])
def test_a_bad_call_is_refused(values):
    with pytest.raises(InputError, match=r"[Pp]arameter"):
        CvxpyLayer(*SIMPLEX)(*values)


def test_the_manual_s_code_runs():
    page = Path(__file__).parents[2] / "docs/switching.md"
    for block in page.read_text().split("```python")[1:]:
        exec(block.partition("```")[0], {})


def test_the_import_does_not_need_cvxpy(monkeypatch):
    for name in list(sys.modules):
        if name.startswith("lqpbench.compat"):
            monkeypatch.delitem(sys.modules, name)
        elif name.startswith("cvxpy"):
            monkeypatch.setitem(sys.modules, name, None)
    monkeypatch.delattr(lqpbench, "compat")
    layer = importlib.import_module("lqpbench.compat").CvxpyLayer
    with pytest.raises(ImportError, match="needs cvxpy"):
        layer(*SIMPLEX)
