"""Guessing the cause of a wrong answer from its pattern."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from lqpbench.qp.matrices import values_of
from lqpbench.qp.problem import RANKS
from lqpbench.verify.cases import Case
from lqpbench.verify.findings import WRONG_Z
from lqpbench.verify.oracles.exact import entry_errors, relative_error
from lqpbench.verify.running.runner import Observation

_LOOSE_SOLVER = 0.05
LOOSE_ADVICE = "a loose tolerance, or a ridge? Tighten it, or declare Capabilities(accuracy=...)."
_MOST_MEMBERS = 16


@dataclass(frozen=True)
class _Evidence:
    case: Case
    name: str
    actual: Tensor
    expected: Tensor
    floor: Tensor

    def matches(self, candidate: Tensor) -> bool:
        """Whether `candidate` explains the layer's answer far better than the right one does."""
        if candidate.shape != self.actual.shape or not candidate.any():
            return False
        error = relative_error(self.actual, self.expected, self.floor)
        left = max(relative_error(self.actual, candidate, floor) for floor in (0.0, self.floor))
        return left <= min(error / 20, 0.01)


def diagnose_solution(case: Case, z: Tensor) -> str:
    """The likely cause of a wrong z, or "" if it follows no pattern."""
    if not z.isfinite().all():
        return _not_finite(case, "z")
    evidence = _Evidence(case, "z", z, case.exact.z, case.exact.sizes["z"])
    if found := _mixed_members(evidence, "z"):
        return found
    for names, relaxed in case.without_each_block():
        if evidence.matches(relaxed.exact.z):
            return f"z solves the problem without {' and '.join(names)}: ignored?"
    error = case.exact.solution_error(z).max()
    return f"z is off by {error:.1g}: {LOOSE_ADVICE}" if error < _LOOSE_SOLVER else ""


def diagnose_gradient(case: Case, name: str, seen: Observation, actual: Tensor) -> str:
    """The likely cause of a wrong gradient of `name`, or "" if it follows no pattern."""
    what = f"gradient of {name}"
    if seen.reply.detached:
        return "z does not require grad: detached, or computed outside autograd?"
    if case.exact.is_far(seen.z).any():
        return WRONG_Z
    if seen.gradients[name] is None:
        return f"{what} is None. If that is meant, declare Capabilities(gradients=...)."
    if not actual.isfinite().all():
        return _not_finite(case, what)
    expected, floor = case.gradients, case.floors[name]
    evidence = _Evidence(case, name, actual, expected[name], floor)
    for other, gradient in expected.items():
        if other != name and (evidence.matches(gradient) or evidence.matches(-gradient)):
            return f"{what} is the one that belongs to {other}: swapped?"
    patterns: tuple[Callable[[_Evidence, str], str], ...] = (
        _zero,
        _averaged,
        _one_member,
        _mixed_members,
        _one_factor,
        _transposed,
        _inactive,
        _one_entry,
    )
    of_any_layout = (_zero, _averaged, _one_member, _one_factor)
    for pattern in of_any_layout if case.is_sparse(name) else patterns:
        if found := pattern(evidence, what):
            return found
    if case.exact.solution_error(seen.z).max() > case.tolerance:
        return WRONG_Z
    error = relative_error(actual, expected[name], floor)
    return f"{what} is off by {error:.1g}: {LOOSE_ADVICE}" if error < _LOOSE_SOLVER else ""


def _not_finite(case: Case, what: str) -> str:
    if any(values_of(x).isinf().any() for x in case.qp.present().values()):
        return f"{what} is not finite, and a bound is infinite: zero times infinity?"
    return f"{what} holds NaN or infinity: a division by zero, or a singular system?"


def _zero(evidence: _Evidence, what: str) -> str:
    return "" if evidence.actual.any() else f"{what} is all zero: never computed?"


def _averaged(evidence: _Evidence, what: str) -> str:
    count = evidence.case.count
    if count > 1 and evidence.matches(evidence.expected / count):
        return f"{what} is 1/{count} of the right one: averaged over a batch of {count}?"
    if count > 1 and evidence.matches(evidence.expected * count):
        return f"{what} is {count} times the right one: summed twice over a batch of {count}?"
    return ""


def _one_member(evidence: _Evidence, what: str) -> str:
    case, name = evidence.case, evidence.name
    if name not in case.qp.shared():
        return ""
    for member in sorted({0, case.count - 1}):
        only = torch.zeros_like(case.cotangent)
        only[member] = case.cotangent[member]
        if evidence.matches(case.exact.gradients(only, [name])[name]):
            return f"{what} is that of member {member} alone: not summed over the batch?"
    return ""


def _mixed_members(evidence: _Evidence, what: str) -> str:
    actual, expected = evidence.actual, evidence.expected
    if actual.ndim == RANKS.get(evidence.name, 1) or not 1 < len(actual) <= _MOST_MEMBERS:
        return ""
    source = (actual[:, None] - expected).flatten(2).abs().amax(-1).argmin(-1)
    if not evidence.matches(expected[source]):
        return ""
    member = int((actual - expected).flatten(1).abs().amax(-1).argmax())
    return f"{what} of member {member} is that of member {int(source[member])}: mixed up?"


def _one_factor(evidence: _Evidence, what: str) -> str:
    actual, expected = evidence.actual, evidence.expected
    if evidence.matches(-expected):
        return f"{what} is minus the right one: a wrong sign?"
    factor = (actual * expected).sum() / expected.square().sum()
    if expected.count_nonzero() > 1 and evidence.matches(expected * factor):
        return f"{what} is {factor:.5g} times the right one: a stray factor?"
    return ""


def _transposed(evidence: _Evidence, what: str) -> str:
    if RANKS[evidence.name] == 2 and evidence.matches(evidence.expected.mT):
        return f"{what} is the transpose of the right one."
    return ""


def _inactive(evidence: _Evidence, what: str) -> str:
    wrong = _wrong_entries(evidence)
    if evidence.name in ("G", "h", "lb", "ub") and not evidence.expected[wrong].any():
        return f"{what} is not zero where the constraint is inactive: a wrong active set?"
    return ""


def _one_entry(evidence: _Evidence, what: str) -> str:
    rank, wrong = RANKS[evidence.name], _wrong_entries(evidence)
    wrong = wrong.triu() if evidence.name == "Q" else wrong
    places = {tuple(index[-rank:]) for index in wrong.nonzero().tolist()}
    if len(places) == 1 and evidence.expected.count_nonzero() > 2 * wrong.count_nonzero():
        return f"{what} is wrong only in entry {list(places.pop())}: an indexing slip?"
    return ""


def _wrong_entries(evidence: _Evidence) -> Tensor:
    errors = entry_errors(evidence.actual, evidence.expected, evidence.floor)
    return errors > errors.max() / 100
