"""One layer's part in one comparison: it drives the layer's child process, and fills its row."""

import math
from copy import deepcopy
from typing import Any

from lqpbench.adapters.builtin import BUILTIN
from lqpbench.bench.measuring.accuracy import Accuracy, Reference
from lqpbench.bench.measuring.measure import Inspection, Turn
from lqpbench.bench.measuring.plan import (
    FASTEST_ALLOWANCE,
    START_BATCH,
    Plan,
    largest_batch,
    needs_trial,
)
from lqpbench.bench.measuring.workload import Workload
from lqpbench.bench.stored.rows import BenchRow
from lqpbench.processes.child import Child, ChildFailure

# Importing and compiling may take this many times the time limit of a pass.
_WARM_UP_ALLOWANCE = 10
_CONSTRUCTION_ALLOWANCE = 4
# Work that takes less than this share of the budget is cheap enough to add to every trial.
_CHEAP = 1 / 8
# A first pass of this many seconds is as good as a trial, unless it may have compiled something.
_LONG_SECONDS = 1.0


class LayerRun:
    """Any method that reaches the child may raise `ChildFailure`.

    Attributes:
        batch: the members that the child has loaded; 0 if none.
        timeout: seconds for one pass.
    """

    _seen: Inspection
    _accuracy: Accuracy | None

    def __init__(self, row: BenchRow, child: Child, workload: Workload, plan: Plan) -> None:
        self.row = row
        self._builtin = BUILTIN.get(row.layer)
        self.timeout = plan.timeout
        self._child, self._workload, self._plan = child, workload, plan
        self._budget = plan.budget
        self._is_fastest = False
        self._judged: dict[object, tuple[BenchRow, Inspection, Accuracy | None]] = {}
        self.batch = 0

    @property
    def seconds_per_member(self) -> float:
        return self._seen.seconds / self.batch

    def warm_up(self, tiny: Workload) -> None:
        self.row.startup_seconds = self._call(
            "warm_up", tiny, self.row.layer_tol, patience=_WARM_UP_ALLOWANCE
        )

    def start(self, method: str, tol: float | None, batch: int) -> None:
        """Load the layer with these settings, and run it once unless they have been judged."""
        key = method, tol, batch
        if key == (self.row.method, self.row.layer_tol, self.batch):
            return
        self.row.method, self.row.layer_tol = method, tol
        if key not in self._judged:
            self._inspect(batch)
            return
        self._load(batch)
        row, self._seen, self._accuracy = self._judged[key]
        vars(self.row).update(vars(deepcopy(row)))

    def judged(self, reference: Reference) -> BenchRow:
        """The row as it stands, with at least one trial."""
        if not self.row.forward_seconds:
            self._time_trial()
        self._fill(row := deepcopy(self.row), reference)
        self._judged[row.method, row.layer_tol, self.batch] = row, self._seen, self._accuracy
        return row

    def find_batch(self) -> None:
        """Start small, and grow the batch for as long as a pass is expected to fit the budget."""
        if not self.batch:
            self._inspect(min(START_BATCH, self.row.batch))
        while (batch := largest_batch(self.batch, self.row.batch, self._room())) > self.batch:
            self._inspect(batch)

    def run_as_fastest(self) -> None:
        self._is_fastest = True
        self._budget *= FASTEST_ALLOWANCE
        self.find_batch()

    def match_batches(self, batches: set[int]) -> None:
        """Get ready to run the smaller batches of slower layers too, where that is cheap."""
        for batch in sorted(batch for batch in batches if batch < self.batch):
            seconds = max(self.seconds_per_member * batch, self.row.construction_seconds[0])
            if self._is_fastest or seconds <= _CHEAP * self._budget:
                self._call("add_batch", batch, patience=2)
                self.row.smaller_batch_seconds[str(batch)] = []

    def take_turn(self) -> None:
        """Run a trial at each batch. A slow layer sits out once it has spent all its time."""
        row, trials = self.row, self._plan.trials
        if needs_trial(row.total_seconds, trials, self._budget):
            self._time_trial()
        for batch, seconds in row.smaller_batch_seconds.items():
            seconds.append(self._call("time_turn", int(batch)).seconds)
        if len(row.construction_seconds) < trials and self._can_construct_again():
            row.construction_seconds.append(
                self._call("time_construction", patience=_CONSTRUCTION_ALLOWANCE)
            )

    def conclude(self, reference: Reference) -> None:
        self._fill(self.row, reference)

    def unload(self) -> None:
        if self._child.running:
            self._call("unload", patience=_WARM_UP_ALLOWANCE)

    def _fill(self, row: BenchRow, reference: Reference) -> None:
        seen = self._seen
        accuracy = self._accuracy = self._accuracy or reference.judge(seen.answer)
        row.forward_peak_bytes = seen.forward_peak_bytes
        row.backward_peak_bytes = seen.backward_peak_bytes
        row.saved_bytes = seen.saved_bytes
        row.iterations, row.fallback_share = seen.iterations, seen.fallback_share
        row.members_checked, row.solved_share = accuracy.members_checked, accuracy.solved_share
        row.solution_error, row.gradient_error = accuracy.solution_error, accuracy.gradient_error
        row.gradient_errors = dict(accuracy.gradient_errors)
        row.nonunique_unsolved = accuracy.nonunique_unsolved
        row.not_differentiated = accuracy.not_differentiated
        row.reason = accuracy.note

    def _load(self, batch: int) -> None:
        row, some = self.row, self._workload.first(batch)
        self.batch = row.batch_used = batch
        patience = _CONSTRUCTION_ALLOWANCE * self._plan.timeout / self.timeout
        seconds = self._call("load", some, row.layer_tol, row.method, patience=patience)
        row.construction_seconds = [seconds]

    def _inspect(self, batch: int) -> None:
        row = self.row
        self._load(batch)
        compiles = self._builtin is not None and self._builtin.compiles_on_demand
        self._look(patience=_WARM_UP_ALLOWANCE if compiles else 1)
        if row.first_call_seconds is None:
            row.first_call_seconds = self._seen.seconds
        is_plain_pass = self._builtin and not compiles and batch <= self._workload.checked
        if is_plain_pass and self._seen.seconds > _LONG_SECONDS:
            self._add_trial(self._seen.first_pass)
        # A long pass may be a one-off, such as compiling. If it is not, the check is a trial.
        elif self._seen.seconds > self._plan.budget and self._time_trial() < self._seen.seconds / 2:
            self._look()

    def _look(self, patience: float = 1) -> None:
        self.row.forward_seconds, self.row.backward_seconds, self.row.cpu_seconds = [], [], []
        self._seen, self._accuracy = self._call("inspect", patience=patience), None

    def _time_trial(self) -> float:
        return self._add_trial(self._call("time_turn", self.batch))

    def _add_trial(self, turn: Turn) -> float:
        self.row.forward_seconds.append(turn.forward)
        self.row.backward_seconds.append(turn.backward)
        self.row.cpu_seconds.append(turn.cpu)
        return turn.seconds

    def _room(self) -> float:
        """The factor by which the batch may grow, if time and memory grow in step with it."""
        seen = self._seen
        peak = (seen.forward_peak_bytes or 0) + (seen.backward_peak_bytes or 0)
        by_memory = self._plan.memory_limit / 2 / peak if peak else math.inf
        return min(min(self._budget, self._plan.timeout / 2) / seen.seconds, by_memory)

    def _can_construct_again(self) -> bool:
        seconds = self.row.construction_seconds
        return sum(seconds) + seconds[-1] <= self._plan.trials * self._budget / 2

    def _call(self, method: str, *arguments: Any, patience: float = 1) -> Any:
        try:
            return self._child.call(method, *arguments, timeout=patience * self.timeout)
        except ChildFailure:
            self.batch = 0
            raise
        finally:
            self._child.pause()
