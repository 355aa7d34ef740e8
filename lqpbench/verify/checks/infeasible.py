"""What the layer does when one member of a batch has no solution."""

import re
from collections.abc import Iterator

from torch import Tensor

from lqpbench.verify.cases import Case
from lqpbench.verify.checks.outcome import Outcome, gradients_of, observe
from lqpbench.verify.findings import Verdict
from lqpbench.verify.oracles.exact import relative_error
from lqpbench.verify.oracles.residuals import infeasibility
from lqpbench.verify.running.runner import LayerFault, LayerRunner, Observation

_REMEDY = (
    "Raise, warn, return NaN for that member, or give it zero gradient. If the layer is only for "
    "feasible problems, declare Capabilities(feasible_only=True), or use --skip infeasible."
)
_NUMBER = re.compile(r"\s*[-+]?(\d[\d.]*(e[-+]?\d+)?|\b(nan|inf)\b)")


def infeasible(runner: LayerRunner, case: Case) -> Iterator[Outcome]:
    """Only silence fails. `case` mixes feasible members with infeasible ones."""
    feasible = case.exact.certified
    if feasible.all() or not feasible.any():
        return
    healthy = case.members(feasible)
    usual = observe(runner, healthy)
    try:
        seen = observe(runner, case)
    except LayerFault as fault:
        yield _outcome(Verdict.PASS if fault.is_exception else Verdict.FAIL, str(fault))
        return
    # A log of times or residuals differs on every call, so only other words count as a warning.
    routine = {_NUMBER.sub("", notice) for notice in usual.reply.notices}
    if news := [notice for notice in seen.reply.notices if _NUMBER.sub("", notice) not in routine]:
        yield _outcome(Verdict.PASS, f"it warns: {news[0]}")
        return
    if _spoils_the_rest(case, healthy, seen, usual):
        outcome = _outcome(Verdict.FAIL, "with no warning, the feasible members' results change")
    else:
        outcome = _judge_silence(case, seen, ~feasible)
    if outcome.verdict == Verdict.FAIL and not set(seen.reply.notices) <= set(usual.reply.notices):
        outcome = _outcome(Verdict.INCONCLUSIVE, "it reports only in numbers, as on every call")
    yield outcome


def _spoils_the_rest(case: Case, healthy: Case, seen: Observation, usual: Observation) -> bool:
    feasible, exact = case.exact.certified, healthy.exact
    floors, after = healthy.floors, gradients_of(seen, case)
    errors = [relative_error(seen.z[feasible], usual.z, exact.sizes["z"])]
    for name, before in gradients_of(usual, healthy).items():
        if name in after and before.isfinite().all():
            errors.append(relative_error(after[name][feasible], before, floors[name]))
    return max(errors) > 2 * case.tolerance


def _judge_silence(case: Case, seen: Observation, hopeless: Tensor) -> Outcome:
    if not seen.z[hopeless].isfinite().all():
        return _outcome(Verdict.PASS, "that member's z is not finite, and the rest are untouched")
    gradients = gradients_of(seen, case).values()
    if not any(gradient[hopeless].any() for gradient in gradients):
        if any(gradient.any() for gradient in gradients):
            return _outcome(
                Verdict.PASS, "that member gets no gradient, and the rest are untouched"
            )
        return _outcome(Verdict.INCONCLUSIVE, "no member gets a gradient, so a mask cannot be seen")
    violation = infeasibility(case.qp, seen.z)[hopeless].max()
    message = (
        f"member {int(hopeless.nonzero()[0])} has no solution, but with no warning it gets a "
        f"gradient, and a z that violates a constraint by {violation:.2g} of its size"
    )
    return _outcome(Verdict.FAIL, message)


def _outcome(verdict: Verdict, message: str) -> Outcome:
    return Outcome("infeasible", "", verdict, message, lambda: _REMEDY)
