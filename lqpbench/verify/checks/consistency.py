"""The layer against itself: linear in the cotangent, member by member, and call after call."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from lqpbench.qp.problem import QP
from lqpbench.verify.cases import Case
from lqpbench.verify.checks.answers import NOT_UNIQUE, delicate
from lqpbench.verify.checks.outcome import (
    Outcome,
    agreement,
    differentiated,
    gradients_of,
    observe,
)
from lqpbench.verify.findings import Verdict
from lqpbench.verify.oracles.forms import changed
from lqpbench.verify.running.runner import LayerFault, LayerRunner, Observation

_FACTORS = {
    1e-4: "Does backward solve to an absolute tolerance, or round small values to zero?",
    1e-9: "Does backward solve to an absolute tolerance, or round small values to zero?",
    1e4: "Does backward clip or normalise the gradient?",
    1e9: "Does backward clip or normalise the gradient?",
    0.0: "Does backward divide by the cotangent's norm, or add a constant?",
    -1.0: "Does backward depend on the cotangent's sign?",
}


def linearity(runner: LayerRunner, case: Case) -> Iterator[Outcome]:
    """backward(c w) = c backward(w), and backward(v + w) = backward(v) + backward(w)."""
    cotangent, floors = case.decidable, case.floors
    if not cotangent.any():
        for name in differentiated(runner, case):
            yield Outcome("linearity", name, Verdict.INCONCLUSIVE, NOT_UNIQUE)
        return

    def backward(weights: Tensor) -> dict[str, Tensor]:
        return gradients_of(observe(runner, case, weights), case)

    base = backward(cotangent)
    for factor, diagnosis in _FACTORS.items():
        for name, actual in backward(cotangent * factor).items():
            what = f"with the cotangent times {factor:g}, the gradient of {name}"
            floor = floors[name] * (abs(factor) or 1)
            outcome = agreement("linearity", name, what, actual, base[name] * factor, floor, case)
            yield replace(outcome, diagnose=partial(str, diagnosis))
    part = cotangent.roll(1, -1) / 2
    first, second = backward(part), backward(cotangent - part)
    for name, whole in base.items():
        what = f"added over two parts of the cotangent, the gradient of {name}"
        yield agreement(
            "linearity", name, what, first[name] + second[name], whole, floors[name], case
        )


def independence(runner: LayerRunner, case: Case) -> Iterator[Outcome]:
    """The first and last members, alone and in their batch with the only nonzero cotangent."""
    firm = case.firm.reshape(-1).nonzero()[:, 0].tolist()
    if case.count < 2 or not firm:
        return
    for member in sorted({firm[0], firm[-1]}):
        only = torch.zeros_like(case.cotangent)
        only[member] = case.cotangent[member]
        together, single = observe(runner, case, only), case.members([member])
        alone = observe(runner, single)
        z = together.z.clone()
        z[member] = alone.z[0]
        what = f"compared with member {member} solved alone, z"
        yield agreement("independence", "", what, together.z, z, case.exact.sizes["z"], case)
        if delicate(single, alone.z):
            continue
        floors, actual = case.floors, gradients_of(together, case)
        for name, own in gradients_of(alone, single).items():
            if name in actual and name not in case.qp.shared():
                expected = torch.zeros_like(actual[name])
                expected[member] = own[0]
                what = f"with a loss on member {member} alone, the gradient of {name}"
                yield agreement(
                    "independence", "", what, actual[name], expected, floors[name], case
                )


def repeatability(runner: LayerRunner, case: Case) -> Iterator[Outcome]:
    """The same call again: at once, after another problem, and with that between the passes."""
    cotangent, wrt = case.decidable, differentiated(runner, case)
    first = runner.run(case.qp, cotangent, wrt)
    yield from _same(case, first, runner.run(case.qp, cotangent, wrt), "in a second call", "")
    other = _another_problem(case.qp)
    try:
        runner.run(other, cotangent, wrt)
    except LayerFault as fault:
        if not fault.is_exception:
            raise
        return
    cause = "Does the layer keep a factorisation or a solution from an earlier call?"
    yield from _same(case, first, runner.run(case.qp, cotangent, wrt), "after another call", cause)
    cause = "Does forward keep what backward needs on the layer, and not in ctx?"
    interrupted = runner.run(case.qp, cotangent, wrt, interlude=other)
    yield from _same(case, first, interrupted, "with another forward pass before backward", cause)


def _another_problem(qp: QP) -> QP:
    """Other numbers in the same shapes. It has a solution if `qp` has."""
    return qp._replace(Q=changed(qp.Q, lambda Q: Q * 3), p=qp.p / 2)


def _same(
    case: Case, first: Observation, again: Observation, when: str, diagnosis: str
) -> Iterator[Outcome]:
    pairs = []
    if not case.exact.condition.isinf().any():
        pairs.append(("z", again.z, first.z, case.exact.sizes["z"]))
    if not delicate(case, first.z).any():
        floors, before = case.floors, gradients_of(first, case)
        for name, after in gradients_of(again, case).items():
            pairs.append((f"the gradient of {name}", after, before[name], floors[name]))
    for what, actual, expected, floor in pairs:
        outcome = agreement("repeatability", "", f"{when}, {what}", actual, expected, floor, case)
        yield replace(outcome, diagnose=partial(str, diagnosis))
