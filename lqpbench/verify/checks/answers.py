"""The layer's solution and gradients against the exact ones."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from lqpbench.verify.cases import Case
from lqpbench.verify.checks.diagnosis import diagnose_gradient, diagnose_solution
from lqpbench.verify.checks.outcome import (
    Outcome,
    describe_entry,
    differentiated,
    gradients_of,
    judge,
    observe,
    worst_entry,
)
from lqpbench.verify.findings import Verdict
from lqpbench.verify.oracles.exact import entry_errors
from lqpbench.verify.oracles.residuals import objective
from lqpbench.verify.running.runner import LayerRunner, Observation

NOT_UNIQUE = "the gradient is not unique: a constraint is weakly active or dependent"
_DELICATE = "the problem is too near a kink, or too ill-conditioned, for the layer's precision"
# Relative distances to a change of active set.
_CLEAR_MARGIN = 1e-2
_NO_MARGIN = 1e-7


def answers(runner: LayerRunner, case: Case) -> Iterator[Outcome]:
    """Everything that one forward and one backward pass can show."""
    seen = observe(runner, case, case.decidable)
    yield Outcome("runs", "", Verdict.PASS)
    yield _feasibility(case, seen.z)
    yield _optimality(case, seen.z)
    yield from _gradients(case, seen)
    kept, modified = seen.reply.dtype == case.dtype, ", ".join(seen.reply.modified)
    yield _holds("dtype", case.dtype, kept, f"z is {seen.reply.dtype} for {case.dtype} inputs")
    yield _holds("inputs-unchanged", "", not modified, f"the layer wrote to {modified}")


def single_gradients(runner: LayerRunner, case: Case) -> Iterator[Outcome]:
    """Each gradient when it is the only one asked for."""
    for name in differentiated(runner, case):
        for outcome in _gradients(case, runner.run(case.qp, case.decidable, (name,))):
            yield replace(outcome, message=f"when only {name} requires grad, {outcome.message}")


def delicate(case: Case, z: Tensor) -> Tensor:
    """(...) members where an error as small as that in `z` could explain a wrong gradient."""
    exact = case.exact
    blurred = 10 * exact.solution_error(z) > exact.margin * case.tolerance
    near_kink = (exact.margin < _NO_MARGIN) | ((exact.margin < _CLEAR_MARGIN) & blurred)
    return (near_kink | _beyond_precision(case)) & case.firm


def _beyond_precision(case: Case) -> Tensor:
    return case.exact.condition * torch.finfo(case.qp.Q.dtype).eps > case.tolerance


def _holds(check: str, input: str, condition: bool, message: str) -> Outcome:
    if condition:
        return Outcome(check, input, Verdict.PASS)
    return Outcome(check, input, Verdict.FAIL, message)


def _feasibility(case: Case, z: Tensor) -> Outcome:
    qp, violations = case.qp, case.exact.violations(z).reshape(case.count, -1)
    member, row = worst_entry(violations)
    worst = violations[member, row].item()
    sizes = {"row {} of A": qp.m, "row {} of G": qp.k, "lb[{}]": qp.n, "ub[{}]": qp.n}
    for label, size in sizes.items():
        if 0 <= row < size:
            what = f"violates {label.format(row)} by {worst:.2g} of its size"
        row -= size
    message = f"z of member {member} {what if worst < torch.inf else 'is not finite'}"
    return judge("feasibility", "", worst, case.tolerance, message)


def _optimality(case: Case, z: Tensor) -> Outcome:
    """By distance to the minimiser or, where the data do not pin that down, by the objective."""
    exact, loose = case.exact, _beyond_precision(case) | case.exact.degenerate
    distances = errors = exact.solution_error(z)
    message = describe_entry("z", exact.solution_errors(z), z, exact.z)
    if loose.any():
        errors = torch.where(loose, torch.minimum(errors, exact.suboptimality(z)), errors)
        errors = torch.where(exact.is_far(z), distances, errors)
        if not exact.unique.reshape(-1)[errors.argmax()]:
            values = objective(case.qp, z), objective(case.qp, exact.z)
            message = describe_entry("objective", *torch.atleast_1d(errors, *values))
    outcome = judge("optimality", "", errors.max().item(), case.tolerance, message)
    return replace(outcome, diagnose=partial(diagnose_solution, case, z))


def _gradients(case: Case, seen: Observation) -> Iterator[Outcome]:
    shared, expected, floors = case.qp.shared(), case.gradients, case.floors
    actual = gradients_of(seen, case)
    for name in seen.gradients:
        check = "shared" if name in shared else "gradient"
        if name not in actual:
            yield Outcome(check, name, Verdict.INCONCLUSIVE, NOT_UNIQUE)
            continue
        errors = entry_errors(actual[name], expected[name], floors[name])
        if errors.max() <= case.tolerance:
            yield judge(check, name, errors.max().item(), case.tolerance, "")
            continue
        excused = delicate(case, seen.z) & (seen.gradients[name] is not None)
        errors[excused.any() if name in shared else excused] = 0
        errors[~actual[name].isfinite()] = torch.inf
        if errors.max() <= case.tolerance:
            yield Outcome(check, name, Verdict.INCONCLUSIVE, _DELICATE)
            continue
        what = f"the gradient of {name}" + ".values()" * case.is_sparse(name)
        message = describe_entry(what, errors, actual[name], expected[name])
        outcome = judge(check, name, errors.max().item(), case.tolerance, message)
        yield replace(outcome, diagnose=partial(diagnose_gradient, case, name, seen, actual[name]))
