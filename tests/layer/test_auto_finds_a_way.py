"""`engine="auto"` where kernels are not to be had, and on another device than the CPU."""

import warnings

import pytest
import torch
from torch._lazy import ts_backend
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from lqpbench import Diagonal, InfeasibleError, InputError, LowRank, QPLayer, solve_qp
from lqpbench.layer import stand_in
from lqpbench.layer.dense import engine as dense
from lqpbench.layer.sparse import engine as sparse
from lqpbench.layer.structure import call as presolve
from lqpbench.native.library import KernelsUnavailableError

FORMS = {
    "dense": torch.diag,
    "diagonal": Diagonal,
    "low rank": lambda d: LowRank(0 * d[:, None], d),
}


def check(solve, device="cpu"):
    """z = max(0, -p / d)."""
    d, p = (torch.tensor(t).to(device).requires_grad_() for t in ([1.0, 2, 4], [[-1.0, 1, -2]]))
    z = solve(d, p)
    found = [z, *torch.autograd.grad(z, (d, p), torch.ones_like(z))]
    assert {tensor.device for tensor in found} == {d.device}
    expected = [[[1, 0, 0.5]], [-1, 0, -0.125], [[-1, 0, -0.25]]]
    torch.testing.assert_close([t.cpu() for t in found], list(map(torch.tensor, expected)))


def remove_kernels(module, monkeypatch):
    def fail(*_):
        raise KernelsUnavailableError("no executable memory")

    monkeypatch.setattr(module, "_kernels", fail)
    monkeypatch.setattr(stand_in, "_has_warned", False)


@pytest.mark.parametrize(
    ("module", "form", "route"),
    [(dense, "dense", "auto"), (presolve, "diagonal", "auto"), (sparse, "low rank", "low_rank")],
)
def test_the_torch_engine_stands_in_after_one_warning(module, form, route, monkeypatch):
    remove_kernels(module, monkeypatch)

    def solve(d, p, engine="auto"):
        return QPLayer(route=route, engine=engine)(FORMS[form](d), p, lb=0)

    with pytest.warns(RuntimeWarning, match="(?s)no executable memory.*torch engine"):
        check(solve)
    check(solve)  # A second warning would be an error.
    with pytest.raises(KernelsUnavailableError):
        check(lambda d, p: solve(d, p, "compiled"))


def test_it_stands_in_inside_a_compiled_graph(monkeypatch):
    remove_kernels(presolve, monkeypatch)
    layer = QPLayer()
    with warnings.catch_warnings(record=True, action="always") as caught:
        solve = lambda d, p: layer(Diagonal(d), p, lb=0)  # noqa: E731
        check(torch.compile(solve, fullgraph=True, backend="aot_eager"))
    assert [each.category for each in caught].count(RuntimeWarning) == 1


@pytest.fixture(scope="session")
def device():
    """A GPU if there is one. Torch's lazy device is a real second device on any machine."""
    if torch.accelerator.is_available():
        return torch.accelerator.current_accelerator().type
    ts_backend.init()
    return "lazy"


class _NoDoublesOffTheCpu(TorchDispatchMode):
    """As on Apple's GPUs."""

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        result = operator(*args, **(kwargs or {}))
        tensors = [t for t in tree_leaves(result) if isinstance(t, torch.Tensor)]
        assert all(t.is_cpu or t.dtype is not torch.float64 for t in tensors)
        return result


@pytest.mark.parametrize("form", FORMS)
def test_answers_and_gradients_come_back_to_the_device(form, device):
    def solve(d, p):
        Q = FORMS[form](d)
        with _NoDoublesOffTheCpu():
            first = solve_qp(Q, p, lb=0)
        assert {t.device for t in vars(first).values() if t is not None} == {p.device}
        return QPLayer()(Q, p, lb=0, warm_start=first)

    check(solve, device)


def test_errors_on_another_device(device):
    Q, p = torch.eye(2).to(device), torch.ones(2).to(device)
    with pytest.raises(InfeasibleError) as raised:
        QPLayer()(Q, p, lb=1, ub=0)
    assert raised.value.solution.status.device == p.device
    with pytest.raises(InputError, match="p is on device cpu"):
        QPLayer()(Q, p.cpu())
    with pytest.raises(InputError, match="runs on the CPU"):
        QPLayer(engine="compiled")(Q, p)
