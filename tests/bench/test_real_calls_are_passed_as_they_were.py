import pickle
from dataclasses import replace

import pytest
import torch

from lqpbench import LowRank
from lqpbench.adapters.protocol import Capabilities
from lqpbench.adapters.registry import get_adapter
from lqpbench.bench.measuring.accuracy import Reference
from lqpbench.bench.measuring.inputs import Inputs, refusal
from lqpbench.bench.measuring.measure import Runner
from lqpbench.bench.measuring.workload import Workload
from lqpbench.bench.sweeps.suites import workload_suite
from lqpbench.problems.workloads import WORKLOADS
from lqpbench.qp.matrices import Sparse, diagonal_matrix
from lqpbench.qp.problem import QP


def load(name, batch=3):
    ((case, make),) = workload_suite([name], batch, None, 0).problems.items()
    return case, pickle.loads(pickle.dumps(make()))


def installed(name):
    if (adapter := get_adapter(name)).version() is None:
        pytest.skip(f"{name} is absent")
    return adapter


def judged(layer, workload, tol=1e-10):
    return Reference(workload).judge(Runner(installed(layer), workload, tol).inspect().answer)


@pytest.mark.parametrize("name", ["denoise_tv", "ridge_head", "upgrad_64", "battery", "mpc_10"])
def test_a_layer_gets_the_projects_tensors_and_is_asked_for_its_gradients(name):
    case, workload = load(name)
    original = WORKLOADS[name].problem(0, 3)
    passed = Inputs(get_adapter("lqp"), workload).passed()
    assert (case.n, case.batch) == (original.n, original.batch_shape.numel())
    assert f"torch.{case.dtype}" == str(original.p.dtype)
    for key, tensor in original.present().items():
        assert torch.equal(passed[key], tensor)
        assert passed[key].dtype == tensor.dtype
        assert (passed[key].stride(0) == 0) == (tensor.stride(0) == 0)
        assert passed[key].requires_grad == (key in WORKLOADS[name].learned)


def test_a_call_without_gradients_has_no_backward_time():
    forward, backward = Runner(get_adapter("lqp"), load("upgrad_64")[1], None).time_pass()
    assert forward > 0 == backward


def test_a_sparse_peer_gets_only_the_entries_that_are_not_zero():
    passed = Inputs(get_adapter("moreau"), load("matching_20")[1]).passed()
    # A diagonal; and each of 400 variables in its row's sum, its column's sum and its sign row.
    assert (passed["Q"].values.shape, passed["G"].values.shape) == ((400,), (1200,))


def test_a_gradient_on_a_pattern_is_judged_on_that_pattern():
    workload = load("newsvendor")[1]
    workload = replace(workload, qp=workload.qp._replace(p=workload.qp.p - 20))
    reference, answer = (
        Reference(workload),
        Runner(installed("moreau"), workload, 1e-10).inspect().answer,
    )
    assert answer.asked["Q"].sum() == 11
    assert reference.judge(answer).gradient_errors["Q"] < 1e-6
    doubled = answer._replace(gradients={"Q": 2 * answer.gradients["Q"]})
    assert reference.judge(doubled).gradient_errors["Q"] > 1e-2


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize("layer", ["lqp", "moreau", "proxsuite"])
def test_sparse_inputs_stay_sparse_for_the_layers_that_take_them(layer, shared):
    torch.manual_seed(0)
    Q = (1 + torch.rand(*(() if shared else (3,)), 4)).diag_embed().to_sparse()
    A = torch.tensor([[1.0, 0, 2, 0], [0, 1, 0, -1]]).to_sparse()
    workload = Workload.of(QP(Q, torch.randn(3, 4), A=A, b=torch.ones(2)), "float64", 0)
    workload = pickle.loads(pickle.dumps(workload))
    passed = Inputs(get_adapter(layer), workload).passed()["A"]
    assert (isinstance(passed, Sparse) or passed.is_sparse) == (layer != "proxsuite")
    accuracy = judged(layer, workload)
    assert accuracy.gradient_errors.keys() == {"Q", "p", "A", "b"}
    assert max(accuracy.solution_error, accuracy.gradient_error) < 1e-6


def test_a_huge_sparse_problem_is_never_made_dense():
    ones = torch.ones(10**5, dtype=torch.float64)
    workload = Workload.of(QP(diagonal_matrix(ones), ones[None]), "float64", 0)
    assert "too large to be made dense" in refusal(get_adapter("qpth"), workload)
    assert refusal(get_adapter("lqp"), workload) is None


def test_expanded_inputs_do_not_count_as_shared():
    picky = replace(get_adapter("lqp"), capabilities=Capabilities(shared_inputs=False))
    assert refusal(picky, load("cls_eq")[1]) is None
    assert refusal(picky, load("mpc_10")[1]) == "does not take shared inputs"


def test_a_low_rank_q_reaches_the_layer_that_takes_it():
    torch.manual_seed(0)
    F, d = torch.randn(5, 2, dtype=torch.float64), 1 + torch.rand(5, dtype=torch.float64)
    qp = QP(F @ F.T + d.diag(), torch.randn(3, 5))
    workload = Workload.of(qp, "float64", 0, ("Q",), LowRank(F, d))
    workload = pickle.loads(pickle.dumps(workload))
    assert Inputs(get_adapter("lqp"), workload).leaves.keys() == {"F", "d"}
    assert judged("lqp", workload).gradient_errors["Q"] < 1e-9
