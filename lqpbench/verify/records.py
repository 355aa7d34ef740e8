"""Running the examinations, and keeping each outcome with its problem."""

from collections.abc import Iterable
from dataclasses import dataclass

from lqpbench.verify.cases import Case
from lqpbench.verify.checks.answers import answers
from lqpbench.verify.checks.outcome import Examination, Outcome, examine
from lqpbench.verify.findings import Verdict
from lqpbench.verify.plan import Planner, Task
from lqpbench.verify.running.subject import Subject

_MOST_CRASHES = 5


@dataclass(frozen=True)
class Record:
    """One outcome, with what it takes to get it again."""

    examination: Examination
    case: Case
    outcome: Outcome


def gave_up(subject: Subject) -> bool:
    return subject.hung or subject.crashes >= _MOST_CRASHES


def run_tasks(subject: Subject, tasks: Iterable[Task]) -> list[Record]:
    records = []
    for examination, case in tasks:
        if gave_up(subject):
            break
        if refusal := subject.capabilities.refusal(case.qp):
            outcomes = [Outcome("runs", "", Verdict.UNSUPPORTED, f"the layer {refusal}")]
        else:
            outcomes = examine(examination, subject, case)
        records += [Record(examination, case, outcome) for outcome in outcomes]
    return records


def run_planted(subject: Subject, planner: Planner) -> list[Record]:
    """Find the largest set of blocks that the layer answers, then try everything on that."""
    survey = planner.survey()
    records = run_tasks(subject, ((answers, case) for case in survey.values()))
    answered = answered_cases(records)
    if working := [blocks for blocks, case in survey.items() if case in answered]:
        records += run_tasks(subject, planner.tasks(working[-1]))
    return records


def answered_cases(records: Iterable[Record]) -> set[Case]:
    """The problems for which the layer gave a z to judge."""
    return {each.case for each in records if each.outcome.check == "optimality"}
