"""The page of a `bench` run: the answer first, then what stands behind it."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from lqpbench.bench.stored.results import Results
from lqpbench.bench.stored.rows import (
    ERROR_PER_TOL,
    LOOSEST_ACCURACY,
    NOT_TRIED,
    TIGHTEST_ACCURACY,
    BenchRow,
    bench_rows,
    met_accuracy,
    threads_of,
)
from lqpbench.report.bench import plots, tables
from lqpbench.report.bench.answer import answer, caveats, winners
from lqpbench.report.bench.relative import relative_times
from lqpbench.report.bench.standings import Standing, standings_by_tol
from lqpbench.report.pages.document import Block, Bullets, Heading, Page, Paragraph

_Groups = dict[float, list[Standing]]

_METHOD = (
    "Every layer gets the same seeded problems, loss and threads. It is asked for the gradients "
    "that a workload or a recorded call needs, and otherwise for all that it has. Each runs in its "
    "own process, under limits of time and memory, and the layers take turns trial by trial.",
    "A library that takes sparse matrices gets just the nonzero entries, found off the clock, and "
    "one with several methods runs the fastest that meets the accuracy. On a workload or a "
    "recorded call, a layer that misses the accuracy at the default tolerance gets a tighter one.",
    "Times are medians after a warm-up, with a 95% interval. Building the layer is timed apart. "
    "Machines are noisy: rely on ratios within this run, not on times across runs.",
    "A layer whose pass would exceed the time budget runs a smaller batch, and is marked. Its time "
    "is scaled to the full batch. Ratios compare both layers at the smaller batch where both ran "
    "it, so they can differ from the ratio of the times shown. Its errors are of the problems "
    "that it ran.",
    "Errors are relative, in the maximum norm, for the worst checked problem and input, against an "
    "exact oracle that shares no code with the layers. Problems whose solution or gradient is not "
    "unique are left out of that error.",
    f"A layer meets the accuracy if its solution and all its gradients are within {ERROR_PER_TOL} "
    f"times the tolerance, kept between {TIGHTEST_ACCURACY['float64']:g} "
    f"({TIGHTEST_ACCURACY['float32']:g} in float32) and {LOOSEST_ACCURACY:g}. A problem whose "
    "solution is not unique must be solved instead.",
    "Peak memory is the rise of the process's resident memory during one pass. Kept is what the "
    "autograd graph holds for the backward pass beyond the inputs; a compiled library's own "
    "buffers are not visible there.",
)


def build_page(results: Results) -> Page:
    rows, threads = bench_rows(results), threads_of(results)
    groups = standings_by_tol(rows)
    layers = list(dict.fromkeys(row.layer for row in rows if row.status not in NOT_TRIED))
    warnings = caveats(results)
    sections: dict[str, Sequence[Block]] = {
        "Caveats": [Bullets(warnings)] if warnings else [],
        "Summary": _summaries(groups, layers, threads),
        "Time and memory": _sizes(groups, layers, threads),
        "Time against gradient error": plots.against_error([row for row in rows if row.ok]),
        "Forward and backward": _splits(groups),
        "Failures": _failures(rows, several_tols=len(groups) > 1),
        "Every measurement": _measurements(groups, results.settings.get("descriptions", {})),
        "Method": [Bullets([*_METHOD, *_default_settings(rows)])],
    }
    blocks = _lead(groups, layers)
    for heading, content in sections.items():
        blocks += [Heading(heading), *content] if content else []
    title = f"QP layers compared: {rows[0].suite}" if rows else "QP layers compared"
    return Page(title, _subtitle(results, rows), blocks, [_record(row) for row in rows])


def _subtitle(results: Results, rows: Sequence[BenchRow]) -> str:
    facts = sorted({row.dtype for row in rows if row.n})
    if len(batches := {row.batch for row in rows if row.n}) == 1:
        facts.append(f"batch {batches.pop()}")
    if threads := results.environment.get("threads"):
        facts.append(f"on {threads} thread{'s' * (threads != 1)}")
    return f"{results.settings.get('data', '')} Measured in {', '.join(facts)}." if rows else ""


def _lead(groups: _Groups, layers: Sequence[str]) -> list[Block]:
    """The answer at the tightest tolerance, and one picture of it."""
    if not groups:
        return [Paragraph("Nothing has been measured.", "bad")]
    standings = groups[tol := min(groups)]
    blocks: list[Block] = [
        Paragraph(answer(tol, standings), "good" if winners(standings) else "bad")
    ]
    if rows := [row for standing in standings for row in standing.timed]:
        is_named = bool(rows[0].problem)
        blocks += (
            [relative_times(standings, layers)] if is_named else plots.against_size(tol, rows)[:1]
        )
    return blocks


def _summaries(groups: _Groups, layers: Sequence[str], threads: int) -> list[Block]:
    blocks: list[Block] = []
    for order, (tol, standings) in enumerate(sorted(groups.items())):
        blocks += [Heading(f"Tolerance {tol:g}", 3)] if len(groups) > 1 else []
        blocks += [Paragraph(answer(tol, standings))] if order else []
        if any(standing.timed for standing in standings):
            blocks.append(tables.overview(standings, layers, threads))
    return blocks


def _sizes(groups: _Groups, layers: Sequence[str], threads: int) -> list[Block]:
    blocks: list[Block] = []
    for tol, standings in sorted(groups.items()):
        if rows := [row for standing in standings for row in standing.timed]:
            is_shown = not blocks and not rows[0].problem
            pictures = plots.against_size(tol, rows)[1 if is_shown else 0 :]
            blocks += [Heading(f"Tolerance {tol:g}", 3)] if len(groups) > 1 else []
            blocks += [tables.times(standings, layers, threads), *pictures]
    return blocks


def _splits(groups: _Groups) -> list[Block]:
    """The smallest and the largest case of the tightest tolerance."""
    if not groups:
        return []
    tol = min(groups)
    timed = [standing for standing in groups[tol] if standing.timed]
    ends = [*timed[:1], *timed[1:][-1:]]
    return [plots.split(each, f"{each.label}, tolerance {tol:g}") for each in ends]


def _failures(rows: Sequence[BenchRow], several_tols: bool) -> list[Block]:
    def label(row: BenchRow) -> str:
        return (row.problem or f"n = {row.n}") + (f" at {row.tol or 0:g}" if several_tols else "")

    failed = [row for row in rows if not row.ok]
    blocks: list[Block] = [
        tables.reasons(failed, label) if failed else Paragraph("No layer failed to run.")
    ]
    if noted := [row for row in rows if row.ok and row.reason]:
        blocks += [Heading("Notes on layers that ran", 3), tables.reasons(noted, label)]
    return blocks


def _measurements(groups: _Groups, descriptions: dict[str, str]) -> list[Block]:
    blocks: list[Block] = []
    for tol, standings in groups.items():
        for standing in filter(lambda standing: standing.timed, standings):
            title = f"{standing.label}, batch {standing.case.batch}, tolerance {tol:g}"
            about = descriptions.get(standing.case.problem)
            blocks += [Heading(title, 3), *([Paragraph(about, "muted")] if about else [])]
            blocks.append(tables.measurements(standing))
    legend = Paragraph(
        "Medians with their 95% intervals. CPU time is of both passes, over all threads. "
        f"{tables.SMALLER_BATCH} Ran at this smaller batch: times of passes are scaled to the full "
        "batch, and the rest is not.",
        "muted",
    )
    return [legend, *blocks] if blocks else []


def _default_settings(rows: Sequence[BenchRow]) -> list[str]:
    pairs = {(row.layer, row.tol or 0) for row in rows if row.ok and row.layer_tol is None}
    return [
        f"Where the tolerance is given as {tol:g}, {layer} ran with its default settings instead."
        for layer, tol in sorted(pairs)
    ]


def _record(row: BenchRow) -> dict[str, Any]:
    """A line of the CSV: the stored row, with estimates at the full batch in place of samples."""
    samples = ("forward_seconds", "backward_seconds", "cpu_seconds", "smaller_batch_seconds")
    record = {name: value for name, value in asdict(row).items() if name not in samples}
    parts: tuple[str, ...] = ("forward", "backward", "total") if row.ok else ()
    parts += ("cpu",) if row.ok and row.cpu_seconds else ()
    estimates = {f"{part}_seconds": row.time(part)._asdict() for part in parts}
    return {**record, "met_accuracy": met_accuracy(row), **estimates}
