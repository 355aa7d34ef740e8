"""Turning a user's own QPs into cases."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from lqpbench.problems.qp_files import read_problems
from lqpbench.qp.checks import check_inputs
from lqpbench.qp.errors import InputError
from lqpbench.qp.problem import QP, flatten_batch
from lqpbench.qp.values import describe_invalid_entry
from lqpbench.verify.cases import Case, make_case
from lqpbench.verify.checks.answers import answers, single_gradients
from lqpbench.verify.checks.consistency import independence, linearity, repeatability
from lqpbench.verify.checks.differences import differences
from lqpbench.verify.checks.outcome import Outcome
from lqpbench.verify.findings import Verdict
from lqpbench.verify.plan import tolerance_for
from lqpbench.verify.records import Record, run_tasks
from lqpbench.verify.running.subject import Subject

Problem = QP | Mapping[str, Any] | str | os.PathLike[str]
Problems = Problem | Iterable[Problem] | Mapping[str, QP]


def name_problems(problems: Problems) -> dict[str, QP]:
    """Checked copies on the CPU, each with one batch dimension, by name."""
    if isinstance(problems, Mapping) and all(isinstance(x, QP) for x in problems.values()):
        named: dict[str, Any] = dict(problems)
    else:
        single = isinstance(problems, QP | Mapping | str | os.PathLike)
        many = not single and isinstance(problems, Iterable)
        items: list[Any] = list(problems) if many else [problems]  # type: ignore[arg-type]
        paths = [Path(item) for item in items if isinstance(item, str | os.PathLike)]
        given = [item for item in items if not isinstance(item, str | os.PathLike)]
        named = {f"problem {index}": item for index, item in enumerate(given)}
        named |= read_problems(paths) if paths else {}
    return {name: _prepare(name, problem) for name, problem in named.items()}


def run_own(subject: Subject, problems: dict[str, QP], accuracy: float, seed: int) -> list[Record]:
    """Every examination that a problem allows, on the members that the oracle can solve."""
    records = []
    for name, qp in problems.items():
        case = make_case(name, qp, tolerance_for(qp.Q.dtype, accuracy), seed)
        if not (known := case.exact.certified).all():
            records.append(_unsolvable(case))
            if not known.any():
                continue
            case = case.members(known)
        records += (first := run_tasks(subject, [(answers, case)]))
        if first and first[0].outcome.verdict == Verdict.PASS:
            examinations = [single_gradients, linearity, independence, repeatability]
            examinations += [differences] if case.dtype == "float64" else []
            records += run_tasks(subject, [(each, case) for each in examinations])
    return records


def _unsolvable(case: Case) -> Record:
    count = int((~case.exact.certified).sum())
    message = (
        f"{count} of the {case.count} member(s) of {case.label} were left out, with no certified "
        "solution: infeasible, unbounded, not convex, or too hard for the oracle"
    )
    return Record(answers, case, Outcome("runs", "", Verdict.INCONCLUSIVE, message))


def _prepare(name: str, problem: Any) -> QP:
    inputs = problem._asdict() if isinstance(problem, QP) else problem
    if not isinstance(inputs, Mapping) or not {"Q", "p"} <= set(inputs) <= set(QP._fields):
        raise InputError(
            f"{name} is not a QP; give a lqpbench.verify.QP, a dict with the keys Q and p and "
            f"any of {', '.join(QP._fields[2:])}, or the path of a problem file."
        )
    try:
        qp, batch = check_inputs(**dict.fromkeys(QP._fields) | dict(inputs))
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    if invalid := describe_invalid_entry(qp):
        raise InputError(f"{name}: {invalid}; give finite data, apart from infinite bounds.")
    if 0 in batch:
        raise InputError(f"{name} is an empty batch; give at least one member.")
    flat = flatten_batch(qp, batch)
    count = flat.batch_shape.numel()
    return QP(
        **{
            key: (tensor if len(tensor) == count else tensor[0]).detach().cpu().contiguous()
            for key, tensor in flat.present().items()
            if tensor.numel()
        }
    )
