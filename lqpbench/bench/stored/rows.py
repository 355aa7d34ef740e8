"""One layer's measurements on one case: the row of a `bench` results file."""

import math
from dataclasses import dataclass, field, fields
from types import UnionType
from typing import Any, NamedTuple, get_args, get_origin

from lqpbench.bench.measuring.plan import PEER_TOL
from lqpbench.bench.stored.intervals import Estimate, estimate
from lqpbench.bench.stored.results import Results
from lqpbench.qp.errors import InputError

# How the reason of an ok row starts if its answer is not finite.
NOT_FINITE = "NaN or infinity in"
_STATUSES = ("ok", "skipped", "unsupported", "error", "crash", "timeout", "memory", "unreadable")
# The layer was given no problem, so these are not its failures.
NOT_TRIED = ("skipped", "unsupported", "unreadable")
# A solver's tolerance bounds its residuals, and errors are larger than residuals.
ERROR_PER_TOL = 100
LOOSEST_ACCURACY = 1e-2
TIGHTEST_ACCURACY = {"float64": 1e-8, "float32": 1e-3}
# A layer that keeps fewer threads than this busy runs on one.
_ONE_THREAD = 1.2


class Case(NamedTuple):
    """What the layers of one comparison have in common."""

    suite: str
    problem: str
    n: int
    batch: int
    dtype: str
    tol: float | None


@dataclass(kw_only=True)
class BenchRow:
    """docs/results-format.md describes each field. None means not measured.

    Times are in seconds and, like memory, are for `batch_used` members, never scaled.
    """

    suite: str
    problem: str
    n: int
    batch: int
    dtype: str
    tol: float | None
    layer: str
    layer_tol: float | None = None
    method: str = ""
    machine: str = ""
    idle_cores: float | None = None
    status: str = "ok"
    reason: str = ""
    batch_used: int | None = None
    startup_seconds: float | None = None
    first_call_seconds: float | None = None
    construction_seconds: list[float] = field(default_factory=list)
    forward_seconds: list[float] = field(default_factory=list)
    backward_seconds: list[float] = field(default_factory=list)
    cpu_seconds: list[float] = field(default_factory=list)
    smaller_batch_seconds: dict[str, list[float]] = field(default_factory=dict)
    forward_peak_bytes: int | None = None
    backward_peak_bytes: int | None = None
    saved_bytes: int | None = None
    iterations: float | None = None
    fallback_share: float | None = None
    members_checked: int = 0
    solved_share: float | None = None
    nonunique_unsolved: int = 0
    solution_error: float | None = None
    gradient_error: float | None = None
    gradient_errors: dict[str, float | None] = field(default_factory=dict)
    not_differentiated: list[str] = field(default_factory=list)

    @property
    def case(self) -> Case:
        return Case(self.suite, self.problem, self.n, self.batch, self.dtype, self.tol)

    @property
    def ok(self) -> bool:
        """Whether the layer ran to the end. Its answer may still be wrong: see the errors."""
        return self.status == "ok"

    @property
    def scale(self) -> float:
        """What takes a time at `batch_used` to the case's batch; 1 unless the batch was cut."""
        return self.batch / self.batch_used if self.batch_used else 1

    @property
    def total_seconds(self) -> list[float]:
        """Forward plus backward, for each trial."""
        passes = zip(self.forward_seconds, self.backward_seconds, strict=True)
        return [forward + backward for forward, backward in passes]

    @property
    def busy_threads(self) -> float | None:
        """CPU time over wall time; None if the first was not measured."""
        return sum(self.cpu_seconds) / sum(self.total_seconds) if self.cpu_seconds else None

    def left_threads_idle(self, threads: int) -> bool:
        """Whether it ran several members on one thread, when it had more."""
        is_serial = (self.busy_threads or threads) < _ONE_THREAD
        return self.ok and threads > 1 and (self.batch_used or self.batch) > 1 and is_serial

    def time(self, part: str = "total") -> Estimate:
        """An ok row's "forward", "backward", "total" or "cpu" time, at the case's batch."""
        return estimate([self.scale * seconds for seconds in getattr(self, f"{part}_seconds")])


class Speedup(NamedTuple):
    """A ratio of median times, and the batch at which both ran; None if it is of scaled times."""

    ratio: float
    batch: int | None


def speedup(row: BenchRow, over: BenchRow) -> Speedup:
    """How many times faster `row` is than `over`, two ok rows of one case."""
    ours, theirs = _totals_by_batch(row), _totals_by_batch(over)
    batch = min(max(ours), max(theirs))
    if batch in ours and batch in theirs:
        return Speedup(estimate(theirs[batch]).median / estimate(ours[batch]).median, batch)
    return Speedup(over.time().median / row.time().median, None)


def required_accuracy(case: Case) -> float:
    """The relative error of the solution and of every gradient that a winner may have."""
    tightest = TIGHTEST_ACCURACY.get(case.dtype, LOOSEST_ACCURACY)
    return min(max(ERROR_PER_TOL * (case.tol or PEER_TOL), tightest), LOOSEST_ACCURACY)


def met_accuracy(row: BenchRow) -> bool:
    """Where the solution is not unique, it must be optimal and feasible instead of near."""
    if not row.ok or not row.members_checked or row.nonunique_unsolved:
        return False
    limit = required_accuracy(row.case)
    near = row.solved_share == 1 if row.solution_error is None else row.solution_error <= limit
    return near and (row.gradient_error or 0.0) <= limit


def bench_rows(results: Results) -> list[BenchRow]:
    """The typed rows of `bench` results. Raises `InputError` for a damaged row."""
    if results.kind != "bench":
        raise InputError(f"these results are from `lqpbench {results.kind}`, not from `bench`.")
    return [_parse_row(number, row) for number, row in enumerate(results.rows, start=1)]


def threads_of(results: Results) -> int:
    threads = results.environment.get("threads")
    return threads if isinstance(threads, int) else 1


def disturbance(results: Results) -> str | None:
    """A warning, if in some case the layers' threads did not each have an idle core."""
    threads = results.environment.get("threads")
    idle = {row.case: row.idle_cores for row in bench_rows(results) if row.idle_cores is not None}
    busy = sum(isinstance(threads, int) and cores < threads - 0.5 for cores in idle.values())
    if not busy:
        return None
    return (
        f"Warning: in {busy} of {len(idle)} cases the machine did not have {threads} idle core(s). "
        "That can slow a threaded layer many times over; measure again on a quiet machine, or "
        "with fewer --threads."
    )


def _totals_by_batch(row: BenchRow) -> dict[int, list[float]]:
    smaller = {int(batch): seconds for batch, seconds in row.smaller_batch_seconds.items()}
    return {**smaller, row.batch_used or row.batch: row.total_seconds}


def _parse_row(number: int, stored: dict[str, Any]) -> BenchRow:
    types = {entry.name: entry.type for entry in fields(BenchRow)}
    known = {name: value for name, value in stored.items() if name in types}
    faults = [f"{name!r} is missing" for name in (*Case._fields, "layer") if name not in known]
    faults += [f"{k!r} has the wrong type" for k, v in known.items() if not _fits(v, types[k])]
    if fault := faults[0] if faults else _inconsistency(BenchRow(**known)):
        raise InputError(
            f"row {number} of the results is damaged: {fault}. "
            "Restore results.json from a copy, or measure again with another --out."
        )
    return _with_infinite_errors(BenchRow(**known))


def _with_infinite_errors(row: BenchRow) -> BenchRow:
    """JSON has null for an infinite error too, which must not read as one that was not judged."""
    if row.reason.startswith(f"{NOT_FINITE} z"):
        row.solution_error = math.inf
    if None in row.gradient_errors.values():
        row.gradient_error = math.inf
    return row


def _inconsistency(row: BenchRow) -> str | None:
    samples = [row.forward_seconds, *row.smaller_batch_seconds.values()]
    if row.status not in _STATUSES:
        return f"its status is {row.status!r}"
    if row.status == "unreadable":
        return None
    if min(row.n, row.batch, row.scale) <= 0 or not all(
        map(str.isdecimal, row.smaller_batch_seconds)
    ):
        return "a size is not a positive number"
    if len(row.forward_seconds) != len(row.backward_seconds):
        return "it has unequal numbers of forward and backward times"
    is_negative = min([*row.backward_seconds, *row.cpu_seconds], default=0) < 0
    if row.ok and (is_negative or not all(seconds and min(seconds) > 0 for seconds in samples)):
        return "its times are missing or not positive"
    return None


def _fits(value: Any, annotation: Any) -> bool:
    origin, parts = get_origin(annotation), get_args(annotation)
    if origin is UnionType:
        return any(_fits(value, part) for part in parts)
    if origin is None:
        return type(value) is annotation or (annotation is float and type(value) is int)
    if not isinstance(value, origin):
        return False
    return all(_fits(item, parts[-1]) for item in (value.values() if origin is dict else value))
