"""Finding the settings that suit a layer on one case, as its user would."""

import math
from collections.abc import Sequence

from lqpbench.bench.measuring.accuracy import Reference
from lqpbench.bench.measuring.layer_run import LayerRun
from lqpbench.bench.measuring.plan import START_BATCH
from lqpbench.bench.stored.rows import BenchRow, met_accuracy
from lqpbench.processes.child import ChildFailure

# A method this many times slower than an accurate one, on the first members, is tried on more
# only if that one then fails.
_HOPELESS = 5
# To stop a method is to restart its process, which takes about this long.
_RESTART_SECONDS = 5.0


def tune(
    run: LayerRun, methods: Sequence[str], tols: Sequence[float | None], reference: Reference
) -> None:
    """Leave `run` on the fastest method that meets the accuracy, or else on the fastest.

    Each method gets the first of `tols` that is tight enough. Raises `ChildFailure` if all fail.
    """
    failures: list[ChildFailure] = []

    def attempt(
        method: str, tols: Sequence[float | None], batch: int, grow: bool
    ) -> list[BenchRow]:
        rows: list[BenchRow] = []
        try:
            for tol in tols:
                run.start(method, tol, batch)
                if grow:
                    run.find_batch()
                rows.append(run.judged(reference))
                batch = run.batch
                if met_accuracy(rows[-1]) or _is_stuck(rows):
                    break
        except ChildFailure as failure:
            failures.append(failure)
        return [rows[-1]] if rows and met_accuracy(rows[-1]) else rows[:1]

    first: list[BenchRow] = []
    timeout, few = run.timeout, min(START_BATCH, run.row.batch)
    for method in methods:
        first += attempt(method, tols, few, grow=False)
        run.timeout = min(timeout, max(few * _hopeless(first), _RESTART_SECONDS))
    run.timeout = timeout

    def on_more(row: BenchRow) -> list[BenchRow]:
        rest = tols[tols.index(row.layer_tol) :] if met_accuracy(row) else tols[:1]
        return attempt(row.method, rest, few, grow=True) if few < row.batch else [row]

    grown: list[BenchRow] = []
    for row in sorted(first, key=_rank):
        if _pace(row) <= _hopeless(first) or not any(map(met_accuracy, grown)):
            grown += on_more(row)
    if not grown:
        raise failures[-1 if first else 0]
    best = min(grown, key=_rank)
    run.start(best.method, best.layer_tol, best.batch_used or few)


def _pace(row: BenchRow) -> float:
    """Seconds for each member."""
    return min(row.total_seconds) / (row.batch_used or row.batch)


def _rank(row: BenchRow) -> tuple[bool, float]:
    return not met_accuracy(row), _pace(row)


def _hopeless(rows: Sequence[BenchRow]) -> float:
    return _HOPELESS * min(map(_pace, filter(met_accuracy, rows)), default=math.inf)


def _is_stuck(rows: Sequence[BenchRow]) -> bool:
    """Whether a tighter tolerance is of no use: nothing can be judged, or the last did not help."""
    if not rows[-1].members_checked:
        return True
    errors = [max(row.solution_error or 0, row.gradient_error or 0) for row in rows[-2:]]
    return len(errors) == 2 and not rows[-1].nonunique_unsolved and errors[1] >= errors[0] / 2
