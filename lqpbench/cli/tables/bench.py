"""The tables that `lqpbench bench` prints."""

import textwrap
from collections import Counter, defaultdict
from collections.abc import Sequence

from lqpbench.bench.stored.intervals import Estimate, estimate
from lqpbench.bench.stored.results import Results
from lqpbench.bench.stored.rows import NOT_TRIED, BenchRow, bench_rows, speedup, threads_of
from lqpbench.cli.tables.columns import align
from lqpbench.report.bench.answer import answer_sentences, caveats
from lqpbench.report.bench.standings import Standing, standings_by_tol
from lqpbench.report.bench.tables import times, with_settings
from lqpbench.report.pages.units import (
    MISSING,
    format_error,
    format_ratio,
    format_share,
    significant,
)

_HEADER = (
    ",,build,forward,backward,total,,busy,peak MiB,kept,,,,error,error",
    "layer,batch,ms,ms,ms,ms,ratio,threads,fwd / bwd,MiB,iter,fallback,solved,z,gradient",
)
_SOLVED = """\
solved: the objective and the constraints hold to 1e-6 (1e-4 in float32) against an exact oracle,
which a layer run at a looser --tol may miss."""
_TIMES = """\
Times are medians, +- the wider side of the 95% interval ("noisy": over 100%; none: one trial).
ratio: total time over the first row's. busy threads: CPU time over wall time.
Errors are relative, for the worst problem and input."""
_SMALLER_BATCH = """\
* Ran at this smaller batch to fit --budget. Times are scaled to the full batch; memory is not.
  The ratio comes from both layers at the smaller batch, or with ~ from the scaled times."""
# With more problem files than this, only the page has a table for each.
_FILES_IN_FULL = 5
_ASCII_MARKS = str.maketrans("†‡✗", "*^x")


def summary(results: Results) -> str:
    """The tables, and last the answer."""
    rows = bench_rows(results)
    groups = standings_by_tol(rows)
    files = {row.problem for row in rows if row.problem}
    parts, legend = [], [_SOLVED]
    if len(files) <= _FILES_IN_FULL:
        parts += [_case_table(each) for some in groups.values() for each in some if each.case.n]
        legend.insert(0, _TIMES)
        legend += [_SMALLER_BATCH] if any(row.ok and row.scale > 1 for row in rows) else []
    else:
        parts += [_times_table(each, threads_of(results)) for each in groups.values()]
    if files:
        parts += [_solved_table(tol, standings) for tol, standings in groups.items()]
    parts += map("\n".join, (legend, caveats(results), answer_sentences(results)))
    return "\n" + "\n\n".join(filter(None, parts))


def _case_table(standing: Standing) -> str:
    case, timed = standing.case, standing.timed
    title = f"{case.problem or case.suite}: n = {case.n}, batch {case.batch}, {case.dtype}"
    title += f", {_tolerances(case.tol, timed)}"
    header = [line.split(",") for line in _HEADER]
    table = align([*header, *(_cells(row, timed[0]) for row in timed)], str.rjust) if timed else []
    remarks: dict[str, list[str]] = defaultdict(list)
    for row in standing.rows:
        if row.reason:
            remarks[row.reason if row.ok else f"{row.status}: {row.reason}"].append(row.layer)
    notes = [f"  {', '.join(layers)}: {remark}" for remark, layers in remarks.items()]
    return "\n".join([title, *table, *notes])


def _times_table(standings: Sequence[Standing], threads: int) -> str:
    tried = [row.layer for each in standings for row in each.rows if row.status not in NOT_TRIED]
    table = times(standings, list(dict.fromkeys(tried)), threads)
    lines = align([[cell.text for cell in line] for line in table.cells()], str.rjust)
    return "\n".join([*lines, textwrap.fill(table.caption, 100)]).translate(_ASCII_MARKS)


def _cells(row: BenchRow, fastest: BenchRow) -> list[str]:
    ratio, batch = speedup(fastest, row)
    return [
        with_settings(row),
        f"{row.batch_used}{'*' if row.scale > 1 else ' '}",
        _milliseconds(estimate(row.construction_seconds)),
        *(_milliseconds(row.time(part)) for part in ("forward", "backward", "total")),
        f"{'' if batch else '~'}{format_ratio(ratio)}",
        MISSING if row.busy_threads is None else f"{row.busy_threads:.1f}",
        f"{_mebibytes(row.forward_peak_bytes)} / {_mebibytes(row.backward_peak_bytes)}",
        _mebibytes(row.saved_bytes),
        MISSING if row.iterations is None else f"{row.iterations:.0f}",
        format_share(row.fallback_share),
        format_share(row.solved_share),
        format_error(row.solution_error),
        format_error(row.gradient_error),
    ]


def _solved_table(tol: float, standings: Sequence[Standing]) -> str:
    rows = [row for standing in standings for row in standing.rows]
    table = [["layer", "solved", "share", "fallback", "the rest"]]
    for layer in dict.fromkeys(row.layer for row in rows):
        own = [row for row in rows if row.layer == layer]
        solved = sum(row.solved_share == 1 for row in own)
        rest = Counter(_outcome(row) for row in own if row.solved_share != 1)
        fallbacks = [row.fallback_share for row in own if row.fallback_share is not None]
        table.append(
            [
                layer,
                f"{solved} of {len(own)}",
                format_share(solved / len(own)),
                format_share(sum(fallbacks) / len(fallbacks) if fallbacks else None),
                ", ".join(f"{count} {outcome}" for outcome, count in rest.most_common()),
            ]
        )
    advice = dict.fromkeys(
        f"  {row.layer}: {row.reason}" if row.status == "skipped" else f"  {row.reason}"
        for row in rows
        if row.status in ("skipped", "unreadable")
    )
    return "\n".join(
        [
            f"{rows[0].suite.capitalize()} solved, {_tolerances(tol, rows)}",
            *align(table, str.rjust),
            *advice,
        ]
    )


def _outcome(row: BenchRow) -> str:
    if not row.ok:
        return row.status
    return "not judged" if row.solved_share is None else "inaccurate"


def _tolerances(tol: float | None, rows: Sequence[BenchRow]) -> str:
    at_default = dict.fromkeys(row.layer for row in rows if row.layer_tol is None)
    return f"tol {tol:g}" + (f" ({', '.join(at_default)}: default settings)" if at_default else "")


def _milliseconds(time: Estimate) -> str:
    if not time.median:
        return f"{MISSING} {'':5}"
    spread = max(time.high - time.median, time.median - time.low) / time.median
    figure = significant(1000 * time.median, 3 if time.median >= 1e-3 else 2)
    interval = "noisy" if spread > 1 else f"+-{spread:.0%}" if spread else ""
    return f"{figure} {interval:5}"


def _mebibytes(size: int | None) -> str:
    if size is None:
        return MISSING
    return f"{size / 2**20:,.{0 if size >= 10 * 2**20 else 1}f}"
