"""Running the examinations, and keeping each outcome with its problem."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace

from lqpbench.verify.cases import Case
from lqpbench.verify.checks.answers import answers
from lqpbench.verify.checks.outcome import Examination, Outcome, examine
from lqpbench.verify.findings import Verdict
from lqpbench.verify.plans.planted import Planner, Task
from lqpbench.verify.running.runner import LayerRunner

_MOST_CRASHES = 5
# An examination is not run at all if its checks are skipped, since it may be what hangs the layer.
_CHECKS_OF = {
    "single_gradients": {"gradient", "shared"},
    "differences": {"finite-differences", "symmetry"},
    **{name: {name} for name in ("linearity", "independence", "repeatability", "infeasible")},
}


@dataclass(frozen=True)
class Record:
    """One outcome, with what it takes to get it again."""

    examination: Examination
    case: Case
    outcome: Outcome


def gave_up(runner: LayerRunner) -> bool:
    return runner.hung or runner.crashes >= _MOST_CRASHES


def run_tasks(
    runner: LayerRunner, tasks: Iterable[Task], skip: Collection[str] = ()
) -> list[Record]:
    records = []
    for examination, case in tasks:
        if gave_up(runner):
            break
        if _CHECKS_OF.get(examination.__name__, {"runs"}) <= set(skip):
            continue
        if refusal := runner.capabilities.refusal(case.qp):
            outcomes = [Outcome("runs", "", Verdict.UNSUPPORTED, f"the layer {refusal}")]
        else:
            outcomes = examine(examination, runner, case)
        records += [Record(examination, case, outcome) for outcome in outcomes]
    return records


def run_planted(runner: LayerRunner, planner: Planner, skip: Collection[str]) -> list[Record]:
    """Find the largest set of blocks that the layer answers, then try everything on that."""
    survey = planner.survey()
    records = run_tasks(runner, ((answers, case) for case in survey.values()))
    answered = answered_cases(records)
    if working := [blocks for blocks, case in survey.items() if case in answered]:
        records += run_tasks(runner, planner.tasks(working[-1]), skip)
    elif raised(records) and len(planner.capabilities.dtypes) > 1:
        narrower = replace(planner.capabilities, dtypes=("float32",))
        others = run_planted(runner, replace(planner, capabilities=narrower), skip)
        records += others if answered_cases(others) else []
    return records


def raised(records: Iterable[Record]) -> bool:
    return any(each.outcome.fault in ("raised", "refused") for each in records)


def answered_cases(records: Iterable[Record]) -> set[Case]:
    """The problems for which the layer gave a z to judge."""
    return {each.case for each in records if each.outcome.check == "optimality"}
