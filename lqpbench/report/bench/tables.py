"""The tables of the `bench` page."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from statistics import geometric_mean

from lqpbench.bench.stored.intervals import Estimate, estimate
from lqpbench.bench.stored.rows import BenchRow, met_accuracy, required_accuracy, speedup
from lqpbench.report.bench.answer import winners
from lqpbench.report.bench.standings import Standing
from lqpbench.report.pages.document import Cell, Table, Tone, layer_cell
from lqpbench.report.pages.units import (
    MISSING,
    format_bytes,
    format_error,
    format_ratio,
    format_seconds,
    format_share,
    significant,
)

SMALLER_BATCH = "†"
ONE_THREAD = "‡"
_MISSED = "✗"
_NAMED_CASES = 6


def overview(standings: Sequence[Standing], layers: Sequence[str], threads: int) -> Table:
    """One line for each layer, over all the cases of one tolerance."""
    leader = next(iter(winners(standings)), None)
    ratios = {layer: _ratios(standings, leader, layer) for layer in layers}
    lines: list[list[str | Cell]] = []
    for layer in sorted(layers, key=lambda layer: geometric_mean(ratios[layer] or [1e300])):
        rows = [row for each in standings for row in each.timed if row.layer == layer]
        counts = len(rows), sum(row.solved_share == 1 for row in rows), sum(map(met_accuracy, rows))
        mark = SMALLER_BATCH if any(row.scale > 1 for row in rows) else ""
        mark += ONE_THREAD * any(row.left_threads_idle(threads) for row in rows)
        ratio = format_ratio(geometric_mean(ratios[layer])) + mark if ratios[layer] else MISSING
        lines.append(
            [
                layer_cell(layer),
                Cell(ratio, "good" if layer == leader else ""),
                *(_count(count, len(standings)) for count in reversed(counts)),
                _worst(row.solution_error for row in rows),
                _worst(row.gradient_error for row in rows),
            ]
        )
    header = ["layer", f"time relative to {leader or 'the winner'}", "met the accuracy", "solved"]
    return Table(
        [*header, "ran", "worst solution error", "worst gradient error"],
        lines,
        "Time is forward plus backward: the geometric mean of the ratios, over the cases that both "
        "layers ran. Solved: the objective and the constraints hold to 1e-6 (1e-4 in float32) on "
        "every checked problem, which a layer at a looser tolerance may miss."
        + _if_any_smaller(standings, "Some cases ran at a smaller batch.")
        + _if_any_serial(standings, threads, "In some cases it used"),
    )


def times(standings: Sequence[Standing], layers: Sequence[str], threads: int) -> Table:
    """Total times: a line for each case, a column for each layer."""
    lines: list[list[str | Cell]] = [
        [
            standing.label,
            *(_time_cell(standing, standing.row_of(layer), threads) for layer in layers),
            format_ratio(standing.lead) if standing.lead else MISSING,
        ]
        for standing in standings
    ]
    return Table(
        ["case", *map(layer_cell, layers), "winner's lead"],
        lines,
        "Median forward plus backward time for the batch. The winner's lead is "
        f"over the next layer that met the accuracy. {_MISSED} Missed the accuracy."
        + _if_any_smaller(
            standings, "Scaled from a smaller batch; a lead compares both layers at that batch."
        )
        + _if_any_serial(standings, threads, "Used"),
    )


def measurements(standing: Standing) -> Table:
    """Every figure of one case."""
    columns: dict[str, Callable[[BenchRow], str | Cell]] = {
        "layer": lambda row: Cell(with_settings(row), layer=row.layer),
        "batch": lambda row: f"{row.batch_used or row.batch}{SMALLER_BATCH * (row.scale > 1)}",
        "forward, ms": lambda row: _interval(row.time("forward")),
        "backward, ms": lambda row: _interval(row.time("backward")),
        "CPU, ms": lambda row: _figure(row.time("cpu").median) if row.cpu_seconds else MISSING,
        "solution error": lambda row: _error_cell(row, row.solution_error),
        "gradient error": lambda row: _error_cell(row, row.gradient_error),
        "solved": lambda row: format_share(row.solved_share),
        "forward peak": lambda row: format_bytes(row.forward_peak_bytes),
        "backward peak": lambda row: format_bytes(row.backward_peak_bytes),
        "kept": lambda row: format_bytes(row.saved_bytes),
        "iter.": lambda row: MISSING if row.iterations is None else f"{row.iterations:.1f}",
        "fallback": lambda row: format_share(row.fallback_share),
        "build, ms": _construction,
    }
    lines = [[column(row) for column in columns.values()] for row in standing.timed]
    return Table(list(columns), lines)


def with_settings(row: BenchRow) -> str:
    """The layer's name, with the method and any tighter tolerance that were found for it."""
    tighter = f"tol {row.layer_tol:g}" if row.layer_tol not in (None, row.tol) else ""
    settings = ", ".join(filter(None, (row.method, tighter)))
    return f"{row.layer} ({settings})" if settings else row.layer


def reasons(rows: Iterable[BenchRow], label: Callable[[BenchRow], str]) -> Table:
    """Each distinct reason of each layer, with the cases that it applies to."""
    cases: dict[tuple[str, str, str], list[str]] = defaultdict(list)
    for row in rows:
        layer = "" if row.status == "unreadable" else row.layer
        if label(row) not in (labels := cases[layer, row.status, row.reason]):
            labels.append(label(row))
    lines = []
    for (layer, status, reason), labels in sorted(cases.items()):
        tone: Tone = "muted" if status in ("ok", "skipped", "unsupported") else "bad"
        more = f" and {len(labels) - _NAMED_CASES} more" if len(labels) > _NAMED_CASES else ""
        named = "; ".join(labels[:_NAMED_CASES]) + more
        lines.append(
            [
                layer_cell(layer) if layer else Cell("all"),
                Cell(status, tone),
                Cell(named),
                Cell(reason),
            ]
        )
    return Table(["layer", "status", "cases", "reason"], lines)


def _ratios(standings: Sequence[Standing], leader: str | None, layer: str) -> list[float]:
    pairs = [(standing.row_of(leader or ""), standing.row_of(layer)) for standing in standings]
    return [speedup(one, two).ratio for one, two in pairs if one and two and one.ok and two.ok]


def _count(count: int, total: int) -> Cell:
    return Cell(f"{count} of {total}", "" if count == total else "warn")


def _if_any_smaller(standings: Sequence[Standing], footnote: str) -> str:
    smaller = any(row.scale > 1 for standing in standings for row in standing.timed)
    return f" {SMALLER_BATCH} {footnote}" if smaller else ""


def _if_any_serial(standings: Sequence[Standing], threads: int, start: str) -> str:
    serial = any(row.left_threads_idle(threads) for each in standings for row in each.timed)
    return f" {ONE_THREAD} {start} only one of the {threads} threads." if serial else ""


def _worst(errors: Iterable[float | None]) -> str:
    return format_error(max((error for error in errors if error is not None), default=None))


def _error_cell(row: BenchRow, error: float | None) -> Cell:
    return Cell(format_error(error), "warn" if (error or 0) > required_accuracy(row.case) else "")


def _time_cell(standing: Standing, row: BenchRow | None, threads: int) -> Cell:
    if row is None or not row.ok:
        return Cell(row.status if row else MISSING, "muted")
    missed = row not in standing.accurate
    marks = SMALLER_BATCH * (row.scale > 1) + ONE_THREAD * row.left_threads_idle(threads)
    marks += _MISSED * missed
    tone: Tone = "good" if row is standing.winner else "warn" if missed else ""
    return Cell(f"{format_seconds(row.time().median)} {marks}".strip(), tone)


def _construction(row: BenchRow) -> str:
    seconds = [each for each in row.construction_seconds if each > 0]
    return _interval(estimate(seconds)) if seconds else MISSING


def _interval(time: Estimate) -> str:
    median, low, high = map(_figure, time)
    return median if time.low == time.high else f"{median} [{low}, {high}]"


def _figure(seconds: float) -> str:
    return significant(1000 * seconds, 3 if seconds > 1e-3 else 2)
