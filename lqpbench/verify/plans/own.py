"""Turning a user's own QPs into cases."""

import os
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import torch

from lqpbench.adapters.protocol import Capabilities
from lqpbench.problems.files.arrays import check_size
from lqpbench.problems.files.tensors import batched_if_single
from lqpbench.problems.qp_files import Unreadable, find_problems, load_problem
from lqpbench.qp.checks import check_inputs
from lqpbench.qp.errors import InputError, TooLargeError
from lqpbench.qp.matrices import Diagonal, LowRank, Sparse, as_dense, diagonal_matrix, values_of
from lqpbench.qp.problem import QP, batch_dims
from lqpbench.qp.values import describe_invalid_entry
from lqpbench.verify.cases import Case, make_case
from lqpbench.verify.checks.answers import answers, single_gradients
from lqpbench.verify.checks.consistency import independence, linearity, repeatability
from lqpbench.verify.checks.differences import differences
from lqpbench.verify.checks.outcome import Outcome
from lqpbench.verify.findings import Verdict
from lqpbench.verify.oracles.forms import each_changed, with_patterns
from lqpbench.verify.plans.planted import tolerance_for
from lqpbench.verify.plans.records import Record, answered_cases, gave_up, raised, run_tasks
from lqpbench.verify.running.runner import LayerRunner

Problem = QP | Mapping[str, Any] | str | os.PathLike[str]
Problems = Problem | Iterable[Problem] | Mapping[str, QP]

# Finite differences take dozens of exact solves for each input.
_MOST_VARIABLES_MOVED = 300
_TOO_LARGE = (
    "it is too large to be made dense; if the layer takes sparse tensors, declare "
    "Capabilities(sparse=True)"
)


@dataclass
class OwnProblems:
    """By name: checked problems on the CPU, each with one batch dimension, and the bad files.

    Attributes:
        wanted: for a recorded call, the inputs whose gradients it needed.
        unreadable: why a file holds no problem.
    """

    problems: dict[str, QP] = field(default_factory=dict)
    wanted: dict[str, tuple[str, ...]] = field(default_factory=dict)
    unreadable: dict[str, str] = field(default_factory=dict)


def name_problems(problems: Problems | OwnProblems) -> OwnProblems:
    """A bad file raises `InputError` only if there is nothing else to check."""
    if isinstance(problems, OwnProblems):
        return problems
    own, paths = OwnProblems(), []
    if isinstance(problems, Mapping) and all(isinstance(x, QP) for x in problems.values()):
        named: dict[str, Any] = dict(problems)
    else:
        single = isinstance(problems, QP | Mapping | str | os.PathLike)
        many = not single and isinstance(problems, Iterable)
        items: list[Any] = list(problems) if many else [problems]  # type: ignore[arg-type]
        paths = [Path(item) for item in items if isinstance(item, str | os.PathLike)]
        given = [item for item in items if not isinstance(item, str | os.PathLike)]
        named = {f"problem {index}": item for index, item in enumerate(given)}
    for name, path in find_problems(paths).items():
        if isinstance(loaded := load_problem(path), Unreadable):
            own.unreadable[name] = loaded.reason
        else:
            named[name], own.wanted[name] = loaded.qp, loaded.gradients or QP._fields
    if own.unreadable and not named:
        raise InputError("\n".join(own.unreadable.values()))
    own.problems = {name: _prepare(name, problem) for name, problem in named.items()}
    return own


def run_own(
    runner: LayerRunner, own: OwnProblems, accuracy: float, seed: int, skip: Collection[str]
) -> list[Record]:
    """Every examination that a problem allows, on the members that the oracle can solve."""

    def run(name: str, qp: QP, dtype: torch.dtype) -> list[Record]:
        qp = each_changed(qp, lambda numbers: numbers.to(dtype))
        case = make_case(name, qp, tolerance_for(dtype, accuracy), seed)
        return list(_examine(runner, replace(case, wanted=own.wanted.get(name, QP._fields)), skip))

    records: list[Record] = []
    for name, qp in own.problems.items():
        if gave_up(runner):
            break
        dtype, *others = _dtypes(qp, runner.capabilities)
        records += (latest := run(name, qp, dtype))
        # An answer in the other dtype shows why the layer raised.
        if others and raised(latest) and not answered_cases(records):
            latest = run(name, qp, others[0])
            records += latest if answered_cases(latest) else []
    return records


def _dtypes(qp: QP, offers: Capabilities) -> list[torch.dtype]:
    """Those that the layer takes, the problem's own first."""
    dtypes = [getattr(torch, name) for name in offers.dtypes] or [qp.p.dtype]
    return sorted(dtypes, key=lambda dtype: dtype != qp.p.dtype)


def _examine(runner: LayerRunner, case: Case, skip: Collection[str]) -> Iterator[Record]:
    def left_out(verdict: Verdict, message: str) -> Record:
        return Record(answers, case, Outcome("runs", "", verdict, message))

    try:
        case = replace(case, qp=in_form_for(runner.capabilities, case.qp))
    except TooLargeError:
        yield left_out(Verdict.UNSUPPORTED, _TOO_LARGE)
        return
    if not (known := case.exact.certified).all():
        message = (
            f"{int((~known).sum())} of the {case.count} member(s) of {case.label} were left out, "
            "and count against no layer: the oracle found no solution (they are infeasible, "
            "unbounded, not convex or too hard for it)"
        )
        yield left_out(Verdict.INCONCLUSIVE, message)
        if not known.any():
            return
        case = case.members(known)
    yield from (first := run_tasks(runner, [(answers, case)]))
    if first and first[0].outcome.verdict == Verdict.PASS:
        examinations = [single_gradients, linearity, independence, repeatability]
        if case.dtype == "float64" and case.qp.n <= _MOST_VARIABLES_MOVED:
            examinations.append(differences)
        yield from run_tasks(runner, [(each, case) for each in examinations], skip)


def in_form_for(offers: Capabilities, qp: QP) -> QP:
    """Dense, unless the layer takes sparse matrices. Raises `TooLargeError`."""
    qp = with_patterns(qp)
    inputs = qp.present()
    shapes = [value.shape for value in inputs.values() if isinstance(value, Sparse)]
    if offers.sparse or not shapes:
        return qp
    check_size(shapes)
    dense = QP(**{name: as_dense(value) for name, value in inputs.items()})
    return batched_if_single(dense) if qp.batch_shape == (1,) else dense


def _prepare(name: str, problem: Any) -> QP:
    inputs = problem._asdict() if isinstance(problem, QP) else problem
    if not isinstance(inputs, Mapping) or not {"Q", "p"} <= set(inputs) <= set(QP._fields):
        raise InputError(
            f"{name} is not a QP; give a lqpbench.verify.QP, a dict with the keys Q and p and "
            f"any of {', '.join(QP._fields[2:])}, or the path of a problem file."
        )
    try:
        given = with_patterns(QP(**dict(inputs) | {"Q": _as_matrix(inputs["Q"])}))
        qp, batch = check_inputs(*given)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    if invalid := describe_invalid_entry(qp):
        raise InputError(f"{name}: {invalid}; give finite data, apart from infinite bounds.")
    if 0 in batch:
        raise InputError(f"{name} is an empty batch; give at least one member.")
    count, flat = torch.Size(batch).numel(), {}
    for key, value in qp.present().items():
        if key in ("lb", "ub"):
            value = value.expand(*value.shape[:-1], qp.n)
        leading = batch_dims(key, value)
        member = values_of(value).shape[len(leading) :]
        numbers = values_of(value).detach().cpu()
        if leading.numel() == 1 and count > 1:
            numbers = numbers.reshape(member)
        else:
            numbers = numbers.expand(*batch, *member).reshape(count, *member)
        if value.shape.numel():
            numbers = numbers.contiguous()
            flat[key] = Sparse(value.pattern, numbers) if isinstance(value, Sparse) else numbers
    return QP(**flat)


def _as_matrix(Q: Any) -> Any:
    if isinstance(Q, LowRank):
        check_size([(*Q.F.shape[:-1], Q.F.shape[-2])])
        return Q.F @ Q.F.mT + Q.d.diag_embed()
    return diagonal_matrix(Q.d) if isinstance(Q, Diagonal) else Q
