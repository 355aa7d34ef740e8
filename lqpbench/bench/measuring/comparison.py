"""Comparing layers on one case: the same problems, one layer at a time, in turns."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import asdict
from functools import partial
from typing import Any, Self

from lqpbench.adapters.builtin import BUILTIN
from lqpbench.adapters.registry import get_adapter
from lqpbench.bench.measuring.accuracy import Accuracy, Reference
from lqpbench.bench.measuring.inputs import refusal
from lqpbench.bench.measuring.layer_run import LayerRun
from lqpbench.bench.measuring.measure import Answer
from lqpbench.bench.measuring.plan import TIGHTER_TOLS, Plan, default_tol
from lqpbench.bench.measuring.tuning import tune
from lqpbench.bench.measuring.worker import Worker
from lqpbench.bench.measuring.workload import Workload
from lqpbench.bench.stored.environment import idle_cores
from lqpbench.bench.stored.results import Row
from lqpbench.bench.stored.rows import BenchRow, Case
from lqpbench.bench.sweeps.suites import Job, tiny_like
from lqpbench.problems.qp_files import Unreadable
from lqpbench.processes.child import Child, ChildFailure

_FEW = 8


class _Reference(Reference):
    """Judging costs the same however few members ran, so small batches get their own answers."""

    def __init__(self, workload: Workload) -> None:
        super().__init__(workload)
        self._few = Reference(workload.first(_FEW)) if workload.checked > 2 * _FEW else None

    def judge(self, answer: Answer) -> Accuracy:
        few = self._few if len(answer.z) <= _FEW else None
        return few.judge(answer) if few else super().judge(answer)


class Comparison:
    """The work of a `bench` sweep. It keeps one child for each layer from case to case."""

    def __init__(self, plan: Plan, report_step: Callable[[str], None] | None = None) -> None:
        self._plan = plan
        self._report_step = report_step
        self._children: dict[str, Child] = {}
        self._problems: tuple[object, Workload, Reference] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        while self._children:
            self._children.popitem()[1].close()
        self._problems = None

    def __call__(self, job: Job) -> list[Row]:
        if isinstance(job.load, Unreadable):
            case: dict[str, Any] = job.case._asdict() | {
                "status": "unreadable",
                "reason": job.load.reason,
            }
            return [asdict(BenchRow(**case, layer=layer)) for layer in self._plan.layers]
        workload, reference = self._prepare(job.case, job.load)
        rows = [_blank_row(job, layer, workload) for layer in self._plan.layers]
        runs = [
            LayerRun(row, self._child(row.layer), workload, self._plan) for row in rows if row.ok
        ]
        self._start_children(runs, workload)
        may_tighten = job.default_tols and workload.is_real_call
        tuned = partial(_find_batch, reference=reference, may_tighten=may_tighten)
        self._each(runs, "first call", tuned if self._plan.tunes else LayerRun.find_batch)
        fastest = sorted(_standing(runs), key=lambda run: run.seconds_per_member)[:1]
        self._each(fastest, "first call", LayerRun.run_as_fastest)
        batches = {run.batch for run in _standing(runs)}
        self._each(runs, "smaller batches", lambda run: run.match_batches(batches))
        idle = self._run_trials(runs)
        self._each(runs, "errors", lambda run: run.conclude(reference))
        for run in runs:
            with suppress(ChildFailure):
                run.unload()
        self._step("")
        return [asdict(row) | {"idle_cores": idle} for row in rows]

    def _run_trials(self, runs: list[LayerRun]) -> float:
        """Returns how many cores other programs left idle, before and after, on average."""
        idle_before = idle_cores()
        for trial in range(self._plan.trials):
            # Going to and fro cancels a steady drift in the speed of the machine.
            order = runs if trial % 2 else runs[::-1]
            self._each(order, f"trial {trial + 1} of {self._plan.trials}", LayerRun.take_turn)
        return round((idle_before + idle_cores()) / 2, 2)

    def _prepare(self, case: Case, load: Callable[[], Workload]) -> tuple[Workload, Reference]:
        """The job's problems and exact answers, which the next tolerance finds ready."""
        key = case._replace(tol=None)
        if self._problems is None or self._problems[0] != key:
            self._step("problems and their exact answers")
            self._problems = None
            workload = load()
            self._problems = key, workload, _Reference(workload)
        return self._problems[1:]

    def _child(self, layer: str) -> Child:
        if layer not in self._children:
            threads, memory = self._plan.threads, self._plan.memory_limit
            self._children[layer] = Child(Worker, layer, threads=threads, memory_limit=memory)
        return self._children[layer]

    def _start_children(self, runs: list[LayerRun], workload: Workload) -> None:
        """Let the new processes import torch side by side, then warm them one at a time."""
        new = [run for run in runs if not self._children[run.row.layer].running]
        for run in new:
            self._children[run.row.layer].start()
        self._each(new, "starting", lambda each: self._children[each.row.layer].wait_until_ready())
        tiny = tiny_like(workload)
        self._each(new, "importing and compiling", lambda run: run.warm_up(tiny))

    def _each(self, runs: list[LayerRun], step: str, act: Callable[[LayerRun], None]) -> None:
        for run in _standing(runs):
            self._step(f"{step}: {run.row.layer}")
            try:
                act(run)
            except ChildFailure as failure:
                run.row.status, run.row.reason = failure.status, _explain(failure)

    def _step(self, message: str) -> None:
        if self._report_step:
            self._report_step(message)


def _standing(runs: Iterable[LayerRun]) -> list[LayerRun]:
    return [run for run in runs if run.row.ok]


def _find_batch(run: LayerRun, reference: Reference, may_tighten: bool) -> None:
    methods, tol = getattr(BUILTIN.get(run.row.layer), "methods", ()), run.row.layer_tol
    tighter = TIGHTER_TOLS if may_tighten and tol is not None else ()
    if methods or tighter:
        tune(run, methods or [""], [tol, *tighter], reference)
    else:
        run.find_batch()


def _blank_row(job: Job, layer: str, workload: Workload) -> BenchRow:
    tol = default_tol(layer) if job.default_tols else job.case.tol
    row = BenchRow(**job.case._asdict(), layer=layer, layer_tol=tol)
    adapter = get_adapter(layer)
    if adapter.version() is None:
        row.status, row.reason = "skipped", f"not installed; run: {adapter.install_hint()}"
    elif reason := refusal(adapter, workload):
        row.status, row.reason = "unsupported", reason
    return row


def _explain(failure: ChildFailure) -> str:
    remedy = {"timeout": " (see --timeout)", "memory": " (see --memory-limit)"}
    return failure.reason + remedy.get(failure.status, "")
