import copy
import gc
import pickle
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest
import threadpoolctl
import torch
from torch.fx.experimental.proxy_tensor import make_fx
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from lqpbench import Method, QPLayer, Status, solve_qp
from lqpbench.problems.generators import paper
from lqpbench.qp.problem import QP
from tests.layer.awkward.mixed import mixed


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_torch_compile_makes_one_graph(leaves, engine):
    layer = QPLayer(engine=engine)
    leaves[0] = leaves[0][0].detach().requires_grad_()

    def loss(Q, p, G, h, A, b, lb, _):
        solution = solve_qp(Q, p, G, h, A, b, lb, 9.0, engine=engine)
        return layer(Q, 2 * p, lb=lb).square().sum() + solution.eq_dual.sum()

    compiled = torch.compile(loss, fullgraph=True, backend="aot_eager")
    gradients = [torch.autograd.grad(f(*leaves), leaves[:7]) for f in (compiled, loss)]
    torch.testing.assert_close(*gradients)
    with torch.no_grad():
        torch.testing.assert_close(compiled(*leaves), loss(*leaves))


def test_autocast_changes_nothing(planted, engine):
    layer, single = QPLayer(engine=engine), [t.float() for t in planted.qp]
    Q = single[0][0].requires_grad_()
    p = single[1].bfloat16()
    plain = layer(Q, p.float(), *single[2:])
    with torch.autocast("cpu"):
        z = layer(Q, p, *single[2:])
        gradient = torch.autograd.grad(z.square().sum(), Q)
    assert z.dtype == torch.float32
    assert torch.equal(z, plain)
    assert torch.equal(*gradient, *torch.autograd.grad(plain.square().sum(), Q))


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_no_grad_keeps_nothing(leaves, engine, mode):
    p = leaves[1] * 1
    with mode():
        z = QPLayer(engine=engine)(leaves[0], p, *leaves[2:])
    watcher = weakref.ref(p)
    del p
    assert watcher() is None
    assert z.grad_fn is None


def test_backward_twice(leaves, engine):
    z = QPLayer(engine=engine)(*leaves)
    first = torch.autograd.grad(z.square().sum(), leaves, retain_graph=True)
    torch.testing.assert_close(torch.autograd.grad(z.square().sum(), leaves), first, rtol=0, atol=0)
    with pytest.raises(RuntimeError, match="second time"):
        z.sum().backward()


@pytest.mark.parametrize("changed", range(8))
def test_an_input_changed_in_place_is_noticed(leaves, engine, changed):
    z = QPLayer(engine=engine)(*leaves)
    leaves[changed].detach().mul_(2)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        z.sum().backward()


def test_copies_keep_the_settings(planted):
    layer = QPLayer(ridge=0.5, on_failure="mask")
    z = layer(*planted.qp)
    for twin in (copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        assert repr(twin) == "QPLayer(on_failure='mask', ridge=0.5)"
        assert torch.equal(twin(*planted.qp), z)


def test_several_threads_share_a_layer_and_leave_blas_as_it_was(engine):
    layer, problems = QPLayer(engine=engine), [paper(40, 4, seed) for seed in range(8)]

    def gradient(qp):
        p = qp.p.clone().requires_grad_()
        return torch.autograd.grad(layer(*qp._replace(p=p)).square().sum(), p)

    expected = list(map(gradient, problems))
    with threadpoolctl.threadpool_limits(2, "blas"), ThreadPoolExecutor(4) as pool:
        before = threadpoolctl.threadpool_info()
        torch.testing.assert_close(list(pool.map(gradient, problems)), expected)
        assert threadpoolctl.threadpool_info() == before


def test_large_matrices_after_set_num_threads(engine):
    threads, qp = torch.get_num_threads(), paper(300, 2, 0)
    try:
        torch.set_num_threads(2)
        solution = solve_qp(*qp._replace(p=qp.p.requires_grad_()), engine=engine)
        solution.z.square().sum().backward()
    finally:
        torch.set_num_threads(threads)
    assert solution.solved.all()
    assert qp.p.grad.isfinite().all()


def test_memory_is_flat_over_training():
    qp, layer, process = paper(30, 16, 0), QPLayer(), psutil.Process()
    Q = qp.Q.requires_grad_()
    sizes = []
    gc.disable()
    try:
        for steps in (100, 1000):
            for _ in range(steps):
                layer(Q, *qp[1:]).square().sum().backward()
            sizes.append(process.memory_info().rss)
    finally:
        gc.enable()
    # Keeping only z from each step would add 3.8 MB.
    assert sizes[1] - sizes[0] < 1e6


class _Devices(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.seen = set()

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        result = operator(*args, **(kwargs or {}))
        self.seen |= {t.device.type for t in tree_leaves(result) if isinstance(t, torch.Tensor)}
        return result


def test_no_tensor_is_made_on_the_default_device(engine):
    """With the default device elsewhere, any tensor that does not follow the inputs shows."""
    pool = [mixed(np.random.default_rng(seed)) for seed in range(60)]
    failing = {each.status: each for each in pool[::-1] if each.status != Status.SOLVED}
    problems, methods = [QP(**case.tensors()) for case in (*pool[:4], *failing.values())], set()
    for qp in problems:
        for leaf in qp.present().values():
            leaf.requires_grad_()
    with torch.device("meta"), _Devices() as devices:
        for i, qp in enumerate(problems):
            settings = {"engine": engine, "on_failure": "mask", "max_iter": 2000 if i % 3 else 1}
            solution = solve_qp(*qp, **settings)
            solution.z.sum().backward(retain_graph=True)
            torch.autograd.grad(solution.z.sum(), qp.Q, create_graph=True)
            if solution.solved:
                solve_qp(*qp, **settings, warm_start=solution, ridge=0.1)
            methods.add(Method(solution.method.item()))
    assert devices.seen == {"cpu"}
    usual = Method.ADMM if engine == "torch" else Method.ACTIVE_SET
    assert methods >= {Method.NONE, usual, Method.FALLBACK}


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::UserWarning")
def test_tracers_and_transforms_never_give_silent_zeros(tensor):
    def total(diagonal):
        return QPLayer()(diagonal.diag(), -torch.ones_like(diagonal), lb=-9).sum()

    q = tensor([1, 2])
    assert make_fx(total)(q)(2 * q).item() == pytest.approx(0.75)
    tangent = torch.compile(lambda q: torch.func.jvp(total, (q,), (q,))[1], backend="aot_eager")
    assert tangent(q).item() == pytest.approx(-1.5)
    gradient = torch.compile(torch.func.grad(total), backend="aot_eager")
    assert gradient(q).tolist() == pytest.approx([-1, -0.25])
    with pytest.raises(NotImplementedError, match="hessian"):
        torch.func.jacfwd(torch.func.jacfwd(total))(q)
