"""The result of one comparison, and the comparisons that several examinations share."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from lqpbench.verify.cases import Case
from lqpbench.verify.findings import Verdict
from lqpbench.verify.oracles.exact import comparable, entry_errors
from lqpbench.verify.running.runner import LayerFault, LayerRunner, Observation


@dataclass(frozen=True)
class Outcome:
    """One check of one input on one case. `fault` is the kind of a `LayerFault`.

    `diagnose` is a function because few of the outcomes are ever shown.
    """

    check: str
    input: str
    verdict: Verdict
    message: str = ""
    diagnose: Callable[[], str] = str
    error: float | None = None
    tolerance: float | None = None
    fault: str = ""

    @property
    def key(self) -> tuple[str, str]:
        return self.check, self.input


Examination = Callable[[LayerRunner, Case], Iterable[Outcome]]


def examine(examination: Examination, runner: LayerRunner, case: Case) -> list[Outcome]:
    """The examination's outcomes, ending in a failure of "runs" if the layer gave no answer."""
    outcomes: list[Outcome] = []
    try:
        outcomes.extend(examination(runner, case))
    except LayerFault as fault:
        outcomes.append(Outcome("runs", "", Verdict.FAIL, str(fault), fault=fault.kind))
    return outcomes


def differentiated(runner: LayerRunner, case: Case) -> tuple[str, ...]:
    """The inputs that the case has and that the layer differentiates."""
    offered = runner.capabilities.gradients
    return tuple(name for name in case.qp.present() if name in offered and name in case.wanted)


def observe(runner: LayerRunner, case: Case, cotangent: Tensor | None = None) -> Observation:
    """Run the layer with every gradient that it offers."""
    weights = case.cotangent if cotangent is None else cotangent
    return runner.run(case.qp, weights, differentiated(runner, case))


def gradients_of(seen: Observation, case: Case) -> dict[str, Tensor]:
    """The layer's gradients in the oracle's convention, apart from those that are not unique."""
    inputs = case.qp.present()
    return {
        name: comparable(name, gradient, inputs[name]).double()
        for name, gradient in seen.gradients.items()
        if case.has_gradient(name)
    }


def judge(check: str, input: str, error: float, tolerance: float, message: str) -> Outcome:
    """A pass or, with the message, a failure."""
    if error <= tolerance:
        return Outcome(check, input, Verdict.PASS, error=error, tolerance=tolerance)
    return Outcome(check, input, Verdict.FAIL, message, error=error, tolerance=tolerance)


def worst_entry(errors: Tensor) -> tuple[int, ...]:
    return tuple(map(int, np.unravel_index(int(errors.argmax()), errors.shape)))


def describe_entry(name: str, errors: Tensor, actual: Tensor, expected: Tensor) -> str:
    """As in "p[0, 2] is 1.5 and should be 3"."""
    index = worst_entry(errors)
    return f"{name}{list(index)} is {actual[index]:.7g} and should be {expected[index] + 0:.7g}"


def agreement(
    check: str, input: str, what: str, actual: Tensor, expected: Tensor, floor: Tensor, case: Case
) -> Outcome:
    """Compare two results of the layer itself. Each may err, so the tolerance is doubled."""
    if not expected.isfinite().all():
        return Outcome(check, input, Verdict.INCONCLUSIVE, "there is no finite result to compare")
    errors = entry_errors(actual, expected, floor)
    message = describe_entry(what, errors, actual, expected)
    return judge(check, input, errors.max().item(), 2 * case.tolerance, message)
