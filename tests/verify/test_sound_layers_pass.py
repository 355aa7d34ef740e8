"""No false alarms, and no pass for what was never checked."""

import math
import warnings

import pytest
import torch

from lqpbench import InputError
from lqpbench.verify import QP, Capabilities, assert_layer_correct, check_layer
from lqpbench.verify.strategies import Recipe, plant
from tests.verify.sound import in_backward, sound, with_gradient

pytestmark = pytest.mark.usefixtures("no_shrinking")

SMALL = plant(Recipe(n=2, batch=2, bounds=("lb",))).qp


def sloppy(**inputs):
    """Right to a few parts in a million, in z and in each gradient."""

    def blur(tensor):
        return tensor + 3e-6 * tensor.abs().max() * (2 * torch.rand_like(tensor) - 1)

    z = sound(**{name: in_backward(tensor, blur) for name, tensor in inputs.items()})
    return blur(z.detach()) + (z - z.detach())


def box_only(Q, p, G, h, A, b, lb, ub):
    if G is not None:
        raise NotImplementedError("no general inequalities")
    assert A is None
    return sound(Q, p, lb=lb, ub=ub)


def test_a_sound_layer_passes_every_check_even_under_no_grad():
    with torch.no_grad():
        report = assert_layer_correct(lambda **inputs: sound(**inputs))
    assert {finding.verdict for finding in report.findings} == {"pass"}


def test_a_loose_layer_passes_unless_it_claims_more():
    torch.manual_seed(0)
    assert_layer_correct(sloppy)
    assert not check_layer(sloppy, problems=SMALL, capabilities=Capabilities(accuracy=1e-9))


def test_a_declared_accuracy_is_the_tolerance():
    layer = with_gradient("p", lambda gradient: gradient * 1.001)
    assert not check_layer(layer, problems=SMALL)
    layer.capabilities = {"accuracy": 1e-2}
    assert check_layer(layer, problems=SMALL)


def test_blocks_refused_on_purpose_are_unsupported_unless_they_were_claimed():
    report = check_layer(box_only)
    assert report.passed
    assert report.finding("gradient", "lb").verdict == "pass"
    assert {report.finding("gradient", name).verdict for name in "GhAb"} == {"unsupported"}
    assert "no general inequalities" in str(report)
    assert not check_layer(box_only, capabilities=Capabilities())


def test_a_short_signature_claims_nothing():
    def layer(Q, p):
        assert Q.dtype == torch.float64
        return sound(Q, p)

    report = check_layer(layer)
    assert report.passed
    assert report.finding("dtype", "float32").verdict == "unsupported"


def test_stated_capabilities_add_no_input_and_each_problem_left_out_is_counted():
    free = SMALL._replace(lb=None)
    report = check_layer(
        lambda Q, p: sound(Q, p), problems=[free, SMALL, SMALL], capabilities={"accuracy": 1e-6}
    )
    assert report.passed
    left_out = report.finding("runs", "problem 1")
    assert left_out.message == "the layer does not take lb (1 more left out for this)"


def test_a_module_is_tried_only_on_what_it_declares():
    class Unconstrained(torch.nn.Module):
        capabilities = Capabilities(gradients=("Q", "p"), dtypes=("float64",), shared_inputs=False)

        def forward(self, Q, p):
            assert (Q.ndim, p.ndim, Q.dtype) == (3, 2, torch.float64)
            return -torch.linalg.solve(Q, p)

    report = check_layer(Unconstrained())
    assert report.passed
    assert report.finding("symmetry", "Q").verdict == "pass"  # Skew, as its forward pass is.
    for key in (("shared", "Q"), ("dtype", "float32"), ("gradient", "lb"), ("infeasible", "")):
        assert report.finding(*key).verdict == "unsupported"


@pytest.mark.parametrize("signal", ["warn", "nan", "mask"])
def test_any_honest_answer_to_an_infeasible_member_passes(signal):
    def layer(Q, p, lb, ub):
        z = sound(Q, p, lb=lb, ub=ub, lenient=True)
        if lb is None or ub is None or not (crossed := (lb > ub).any(-1, keepdim=True)).any():
            return z
        if signal == "warn":
            warnings.warn("infeasible", stacklevel=1)
            return z
        return z.where(~crossed, math.nan if signal == "nan" else 0)

    assert check_layer(layer).finding("infeasible").verdict == "pass"


@pytest.mark.parametrize(("log", "verdict"), [("done", "fail"), ("sum {:.3e}", "inconclusive")])
def test_a_log_on_every_call_is_no_warning(log, verdict):
    def layer(Q, p, A, b):
        print(log.format(p.sum().item()))
        return sound(Q, p, A=A, b=b, lenient=True)

    assert check_layer(layer).finding("infeasible").verdict == verdict


@pytest.mark.parametrize(
    "settings",
    [
        {"problems": []},
        {"problems": SMALL._replace(ub=SMALL.lb - 1)},
        {"problems": plant(Recipe(margin=0)).qp},
        {"problems": SMALL, "capabilities": Capabilities(inputs=("Q", "p"))},
        {"problems": SMALL, "capabilities": Capabilities(gradients=())},
    ],
    ids=["none", "infeasible", "degenerate", "unsupported", "no gradients"],
)
def test_a_run_that_checked_no_gradient_does_not_pass(settings):
    report = check_layer(sound, **settings)
    assert (report.verdict, report.failures) == ("inconclusive", [])
    with pytest.raises(AssertionError, match="INCONCLUSIVE"):
        assert_layer_correct(sound, **settings)


def test_own_problems_may_broadcast_and_hold_members_with_no_solution():
    p = torch.tensor([[[1.0, -1.0]], [[-2.0, 0.5]]]).double()
    ub = torch.tensor([[1.5, 1.5], [-1, 1]]).double()
    report = check_layer(sound, problems={"Q": torch.eye(2).double(), "p": p, "lb": 0, "ub": ub})
    assert report.passed
    assert report.finding("shared", "lb").verdict == "pass"
    assert "2 of the 4 member(s) of problem 0 were left out" in str(report)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"accuracy": math.nan}, "accuracy is nan"),
        ({"seed": -1}, "seed is -1"),
        ({"timeout": 0}, "timeout is 0"),
        ({"capabilities": "all"}, "capabilities of layer 'sound' are a str"),
        ({"capabilities": {"accuracy": math.inf}}, "accuracy is inf"),
        ({"capabilities": {"accuracy": "1e-3"}}, "accuracy is '1e-3'"),
        ({"capabilities": {"inputs": ("lb", "ub")}}, "add Q and p"),
        ({"capabilities": {"gradients": None}}, "gradients is None"),
        ({"problems": 3}, "problem 0 is not a QP"),
        ({"problems": {"p": SMALL.p}}, "the keys Q and p"),
        ({"problems": QP(SMALL.Q, SMALL.p[:, :1])}, "problem 0: p has shape"),
        ({"problems": QP(SMALL.Q, SMALL.p * math.nan)}, "is NaN"),
    ],
)
def test_bad_settings_are_named(settings, words):
    with pytest.raises(InputError, match=words):
        check_layer(sound, **settings)
