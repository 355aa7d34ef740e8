"""Comparing layers on one case: the same problems, one layer at a time, in turns."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import asdict
from typing import Self

from lqpbench.adapters.registry import get_adapter
from lqpbench.bench.measuring.accuracy import Reference
from lqpbench.bench.measuring.layer_run import LayerRun
from lqpbench.bench.measuring.plan import Plan, default_tol
from lqpbench.bench.measuring.worker import Worker
from lqpbench.bench.measuring.workload import Workload
from lqpbench.bench.stored.environment import idle_cores
from lqpbench.bench.stored.results import Row
from lqpbench.bench.stored.rows import BenchRow
from lqpbench.bench.sweeps.suites import Job, tiny_like
from lqpbench.processes.child import Child, ChildFailure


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
        workload, reference = self._prepare(job)
        rows = [_blank_row(job, layer, workload) for layer in self._plan.layers]
        runs = [
            LayerRun(row, self._child(row.layer), workload, self._plan) for row in rows if row.ok
        ]
        self._start_children(runs, workload)
        self._each(runs, "first call", LayerRun.find_batch)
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

    def _prepare(self, job: Job) -> tuple[Workload, Reference]:
        """The job's problems and exact answers, which the next tolerance finds ready."""
        key = job.case._replace(tol=None)
        if self._problems is None or self._problems[0] != key:
            self._step("problems and their exact answers")
            self._problems = None
            workload = job.load()
            self._problems = key, workload, Reference(workload)
        return self._problems[1:]

    def _child(self, layer: str) -> Child:
        if layer not in self._children:
            limits = {"threads": self._plan.threads, "memory_limit": self._plan.memory_limit}
            self._children[layer] = Child(Worker, layer, **limits)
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


def _blank_row(job: Job, layer: str, workload: Workload) -> BenchRow:
    tol = default_tol(layer) if job.default_tols else job.case.tol
    row = BenchRow(**job.case._asdict(), layer=layer, layer_tol=tol)
    adapter = get_adapter(layer)
    if adapter.version() is None:
        row.status, row.reason = "skipped", f"not installed; run: {adapter.install_hint()}"
    elif refusal := adapter.capabilities.refusal(workload.qp):
        row.status, row.reason = "unsupported", refusal
    return row


def _explain(failure: ChildFailure) -> str:
    remedy = {"timeout": " (see --timeout)", "memory": " (see --memory-limit)"}
    return failure.reason + remedy.get(failure.status, "")
