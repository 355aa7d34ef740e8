"""Comparing layers on one case: the same problems, one layer at a time, in turns."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import asdict
from typing import Self

from lqpbench.adapters.isolation import Child, ChildFailure
from lqpbench.adapters.registry import get_adapter
from lqpbench.bench.accuracy import Reference
from lqpbench.bench.entrant import Entrant
from lqpbench.bench.environment import idle_cores
from lqpbench.bench.plan import Plan, default_tol
from lqpbench.bench.results import Row
from lqpbench.bench.rows import BenchRow
from lqpbench.bench.station import Station
from lqpbench.bench.suites import Job, tiny_like
from lqpbench.bench.workload import Workload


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
        entrants = [
            Entrant(row, self._child(row.layer), workload, self._plan) for row in rows if row.ok
        ]
        self._start_children(entrants, workload)
        self._each(entrants, "first call", Entrant.find_batch)
        fastest = sorted(_standing(entrants), key=lambda entrant: entrant.seconds_per_member)[:1]
        self._each(fastest, "first call", Entrant.run_as_fastest)
        batches = {entrant.batch for entrant in _standing(entrants)}
        self._each(entrants, "smaller batches", lambda entrant: entrant.match_batches(batches))
        idle = self._run_trials(entrants)
        self._each(entrants, "errors", lambda entrant: entrant.conclude(reference))
        for entrant in entrants:
            with suppress(ChildFailure):
                entrant.unload()
        self._step("")
        return [asdict(row) | {"idle_cores": idle} for row in rows]

    def _run_trials(self, entrants: list[Entrant]) -> float:
        """Returns how many cores other programs left idle, before and after, on average."""
        idle_before = idle_cores()
        for trial in range(self._plan.trials):
            # Going to and fro cancels a steady drift in the speed of the machine.
            order = entrants if trial % 2 else entrants[::-1]
            self._each(order, f"trial {trial + 1} of {self._plan.trials}", Entrant.take_turn)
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
            self._children[layer] = Child(Station, layer, **limits)
        return self._children[layer]

    def _start_children(self, entrants: list[Entrant], workload: Workload) -> None:
        """Let the new processes import torch side by side, then warm them one at a time."""
        new = [entrant for entrant in entrants if not self._children[entrant.row.layer].running]
        for entrant in new:
            self._children[entrant.row.layer].start()
        self._each(new, "starting", lambda each: self._children[each.row.layer].wait_until_ready())
        tiny = tiny_like(workload)
        self._each(new, "importing and compiling", lambda entrant: entrant.warm_up(tiny))

    def _each(self, entrants: list[Entrant], step: str, act: Callable[[Entrant], None]) -> None:
        for entrant in _standing(entrants):
            self._step(f"{step}: {entrant.row.layer}")
            try:
                act(entrant)
            except ChildFailure as failure:
                entrant.row.status, entrant.row.reason = failure.status, _explain(failure)

    def _step(self, message: str) -> None:
        if self._report_step:
            self._report_step(message)


def _standing(entrants: Iterable[Entrant]) -> list[Entrant]:
    return [entrant for entrant in entrants if entrant.row.ok]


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
