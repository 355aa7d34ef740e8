"""From the outcomes on many problems to one finding for each check and input."""

from collections.abc import Collection
from typing import Any

from lqpbench.qp.problem import QP
from lqpbench.verify.cases import Case
from lqpbench.verify.checks.outcome import Examination, Outcome, examine
from lqpbench.verify.explaining.script import Origin, describe_example, write_script
from lqpbench.verify.explaining.shrink import shrink
from lqpbench.verify.explaining.weighing import weigh
from lqpbench.verify.findings import CHECKS, Finding, Verdict
from lqpbench.verify.plans.records import Record, gave_up
from lqpbench.verify.running.runner import LayerRunner

_PER_INPUT = ("gradient", "finite-differences", "shared", "linearity")
_INPUTS = {
    **dict.fromkeys(_PER_INPUT, QP._fields),
    "symmetry": ("Q",),
    "dtype": ("float64", "float32"),
}
_UNJUDGED = (Verdict.UNSUPPORTED, Verdict.INCONCLUSIVE)
# The limits on shrinking.
_MOST_CRASHES = 20
_MOST_CALLS = 600


class Summariser:
    """Shrinks each failure, starting from a problem shrunk earlier if that fails too."""

    def __init__(
        self,
        runner: LayerRunner,
        origin: Origin,
        records: list[Record],
        *,
        planted: bool,
        skip: Collection[str],
        naming_hint: str,
    ) -> None:
        self._planted, self._skip, self._naming_hint = planted, skip, naming_hint
        self._runner, self._origin, self._records = runner, origin, records
        self._stopped = gave_up(runner)
        self._shrunk: list[Case] = []
        self._last_call = runner.calls + _MOST_CALLS
        self._outcomes: dict[tuple[Examination, Case], list[Outcome]] = {}

    def findings(self) -> tuple[Finding, ...]:
        keys = [(check, name) for check in CHECKS for name in _INPUTS.get(check, ("",))]
        return tuple(self._finding(*key) for key in keys) + self._left_out()

    def _finding(self, check: str, name: str) -> Finding:
        if check in self._skip:
            return Finding(check=check, input=name, verdict=Verdict.SKIPPED, message="as asked")
        own = [each for each in self._records if each.outcome.key == (check, name)]
        passed, failed, refused, undecided = (
            [each for each in own if each.outcome.verdict == verdict]
            for verdict in (Verdict.PASS, Verdict.FAIL, *_UNJUDGED)
        )
        common: dict[str, Any] = {"check": check, "input": name, "undecided": len(undecided)}
        common |= {"compared": len(passed) + len(failed), "failed": len(failed)}
        if failed:
            return Finding(**common, **self._failure(failed, passed))
        if passed:
            return Finding(**common, **_success([each.outcome for each in passed], len(undecided)))
        if unjudged := undecided or refused:
            outcome = unjudged[0].outcome
            return Finding(**common, verdict=outcome.verdict, message=outcome.message)
        verdict, message = self._why_untried(check, name)
        return Finding(**common, verdict=verdict, message=message)

    def _left_out(self) -> tuple[Finding, ...]:
        """Problems that were not tried, which a pass on the others would otherwise hide."""
        skipped: dict[tuple[Verdict, str], list[Case]] = {}
        for each in self._records:
            if each.outcome.check == "runs" and each.outcome.verdict in _UNJUDGED:
                reason = each.outcome.verdict, each.outcome.message
                skipped.setdefault(reason, []).append(each.case)
        findings = []
        for (verdict, why), cases in skipped.items():
            others, label = len(set(cases)) - 1, cases[0].label
            message = f"{why} ({others} more left out for this)" if others else why
            findings.append(Finding(check="runs", input=label, verdict=verdict, message=message))
        return tuple(findings)

    def _failure(self, failed: list[Record], passed: list[Record]) -> dict[str, Any]:
        # The first problem is large enough to show a pattern, and the shrunk one is easy to read.
        first = failed[0]
        case, outcome = self._smallest(first)
        return {
            "verdict": Verdict.FAIL,
            "message": f"on {first.case.label}, {first.outcome.message}",
            "diagnosis": weigh(failed, passed, self._planted),
            "error": first.outcome.error,
            "tolerance": first.outcome.tolerance,
            "example": describe_example(case, outcome),
            "script": write_script(self._origin, first.examination, case, outcome),
        }

    def _smallest(self, record: Record) -> tuple[Case, Outcome]:
        examination, wanted = record.examination, record.outcome
        found = {record.case: wanted}

        def fails(case: Case) -> bool:
            for outcome in self._examine(examination, case):
                if outcome.verdict == Verdict.FAIL and _kind(outcome) == _kind(wanted):
                    found[case] = outcome
                    return True
            return False

        earlier = (case for case in self._shrunk if _could_show(case, record))
        if not (case := next(filter(fails, earlier), None)):
            case = record.case
            if not self._spent():
                self._shrunk.append(case := shrink(case, fails, members_only=not self._planted))
        return case, found[case]

    def _examine(self, examination: Examination, case: Case) -> list[Outcome]:
        if (examination, case) not in self._outcomes and not self._spent():
            self._outcomes[examination, case] = examine(examination, self._runner, case)
        return self._outcomes.get((examination, case), [])

    def _spent(self) -> bool:
        runner = self._runner
        return runner.hung or runner.crashes >= _MOST_CRASHES or runner.calls > self._last_call

    def _why_untried(self, check: str, name: str) -> tuple[Verdict, str]:
        offers = self._runner.capabilities
        if name in QP._fields and name not in offers.inputs:
            hint = f". {self._naming_hint}" if self._naming_hint else ""
            return Verdict.UNSUPPORTED, f"the layer does not take that input{hint}"
        if name in QP._fields and name not in offers.gradients:
            return Verdict.UNSUPPORTED, "the layer does not offer that gradient"
        if check == "infeasible" and offers.feasible_only:
            return Verdict.UNSUPPORTED, "the layer declares that it is for feasible problems only"
        takes = set(offers.inputs)
        if check == "infeasible" and not (takes & {"G", "A"} or takes >= {"lb", "ub"}):
            return Verdict.UNSUPPORTED, "the layer takes no constraints that could conflict"
        if self._stopped:
            return Verdict.INCONCLUSIVE, "not run, because the layer hung or kept crashing"
        runs = [each for each in self._records if each.outcome.check == "runs"]
        answered = any(each.outcome.verdict == Verdict.PASS for each in runs)
        runs = [each for each in runs if not answered or _bears_on(each.case, check, name)]
        if check == "shared":
            runs = [each for each in runs if name in each.case.qp.shared()] or runs
        verdicts = {each.outcome.verdict for each in runs}
        if verdicts == {Verdict.UNSUPPORTED}:
            return Verdict.UNSUPPORTED, "the layer does not take the problems that this needs"
        if Verdict.FAIL in verdicts:
            return Verdict.INCONCLUSIVE, "the layer gave no answer to judge"
        return Verdict.INCONCLUSIVE, "no problem called for it"


def _kind(outcome: Outcome) -> tuple[str, ...]:
    """What must stay the same while shrinking: the check, and the type of any exception."""
    raised = outcome.fault in ("raised", "refused")
    return (*outcome.key, outcome.fault, outcome.message.partition(":")[0] if raised else "")


def _could_show(case: Case, record: Record) -> bool:
    """Whether the record's examination can run on `case`, and would judge the same thing."""
    check, name = record.outcome.key
    alike = case.dtype == record.case.dtype and case.tolerance == record.case.tolerance
    alike &= bool(case.exact.certified.all()) == bool(record.case.exact.certified.all())
    alike &= (check == "shared") == (name in case.qp.shared())
    return alike and _bears_on(case, check, name)


def _bears_on(case: Case, check: str, name: str) -> bool:
    if check == "dtype":
        return case.dtype == name
    return not name or name in case.qp.present()


def _success(passed: list[Outcome], undecided: int) -> dict[str, Any]:
    measured = [each for each in passed if each.error is not None and each.tolerance]
    message = f"{len(passed)} comparison{'s' * (len(passed) > 1)}"
    message += f" ({undecided} more undecided)" if undecided else ""
    if not measured:
        how = passed[0].message if passed[0].check == "infeasible" else ""
        return {"verdict": Verdict.PASS, "message": how or message}
    closest = max(measured, key=lambda each: (each.error or 0.0) / (each.tolerance or 1.0))
    message += f"; closest to failing: error {closest.error:.1e} of {closest.tolerance:.0e} allowed"
    numbers = {"error": closest.error, "tolerance": closest.tolerance}
    return {"verdict": Verdict.PASS, "message": message, **numbers}
