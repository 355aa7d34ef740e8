"""The tables that `lqpbench bench` prints."""

from collections import defaultdict
from collections.abc import Sequence

from lqpbench.bench.intervals import Estimate, estimate
from lqpbench.bench.results import Results
from lqpbench.bench.rows import BenchRow, Case, bench_rows, speedup

_COLUMNS = (
    *("layer", "batch", "build ms", "forward ms", "backward ms", "total ms", "ratio"),
    *("peak_MB fwd/bwd", "kept MB", "iter", "fallback", "solved", "error z", "error grad"),
)
_HEADER = [
    [column.rpartition(" ")[line].replace("_", " ") for column in _COLUMNS] for line in (0, 2)
]
_LEGEND = """\
Times are medians, ± the wider side of the 95% interval. ratio: total time over the first row's.
Errors are relative, against an exact oracle. solved: objective and constraints hold to 1e-6
(1e-4 in float32), which a layer run at a looser --tol may miss."""
_SMALLER_BATCH = """\
* Ran at this smaller batch to fit --budget. Times are scaled to the full batch; memory is not.
  The ratio comes from both layers at the smaller batch, or with ~ from the scaled times."""
_ABSENT = "-"


def summary(results: Results) -> str:
    """A table for each case, then the answer."""
    cases: dict[Case, list[BenchRow]] = defaultdict(list)
    for row in bench_rows(results):
        cases[row.case].append(row)
    tables = [_case_table(case, rows) for case, rows in cases.items()]
    return "\n\n".join(["", *tables, _LEGEND])[1:]


def _case_table(case: Case, rows: list[BenchRow]) -> str:
    measured = sorted((row for row in rows if row.ok), key=lambda row: row.time().median)
    title = f"{case.problem or case.suite}: n = {case.n}, batch {case.batch}, {case.dtype}"
    title += f", tol {case.tol:g}"
    if at_default := [row.layer for row in measured if row.layer_tol is None]:
        title += f" ({', '.join(at_default)}: default settings)"
    table = _align([*_HEADER, *(_cells(row, measured[0]) for row in measured)]) if measured else []
    remarks: dict[str, list[str]] = defaultdict(list)
    for row in rows:
        if row.reason:
            remarks[row.reason if row.ok else f"{row.status}: {row.reason}"].append(row.layer)
    notes = [f"  {', '.join(layers)}: {remark}" for remark, layers in remarks.items()]
    return "\n".join([title, *table, *notes])


def _cells(row: BenchRow, fastest: BenchRow) -> tuple[str, ...]:
    ratio, batch = speedup(fastest, row)
    return (
        row.layer,
        f"{row.batch_used}{'*' if row.scale > 1 else ''}",
        _milliseconds(estimate(row.construction_seconds)),
        *(_milliseconds(row.time(part)) for part in ("forward", "backward", "total")),
        f"{'' if batch else '~'}{_figure(ratio)}x",
        f"{_megabytes(row.forward_peak_bytes)}/{_megabytes(row.backward_peak_bytes)}",
        _megabytes(row.saved_bytes),
        _formatted(row.iterations, ".0f"),
        _formatted(row.fallback_share, ".0%"),
        _formatted(row.solved_share, ".0%"),
        _formatted(row.solution_error, ".0e"),
        _formatted(row.gradient_error, ".0e"),
    )


def _milliseconds(time: Estimate) -> str:
    spread = max(time.high - time.median, time.median - time.low) / time.median
    return _figure(1000 * time.median) + (f" ±{spread:.0%}" if spread else "")


def _megabytes(size: int | None) -> str:
    return _ABSENT if size is None else f"{size / 1e6:.{0 if size > 1e7 else 1}f}"


def _figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.{1 if value >= 1 else 2}f}"


def _formatted(value: float | None, form: str) -> str:
    return _ABSENT if value is None else format(value, form)


def _align(table: Sequence[Sequence[str]]) -> list[str]:
    first, *widths = (max(map(len, column)) for column in zip(*table, strict=True))
    return ["  ".join([name.ljust(first), *map(str.rjust, rest, widths)]) for name, *rest in table]
