"""The results of `lqpbench bench` as benchmarks for the gate."""

import json
import math
from collections.abc import Iterator

from lqpbench.bench.gate.figures import Benchmark, Figure, Kind
from lqpbench.bench.stored.results import Results
from lqpbench.bench.stored.rows import NOT_TRIED, BenchRow, bench_rows

TURNS_KEY = "interleaved"


def bench_benchmarks(results: Results) -> Iterator[tuple[str, Benchmark]]:
    threads = results.environment.get("threads")
    for row in bench_rows(results):
        if row.status in NOT_TRIED:
            yield _name(row), Benchmark(state="skipped", reason=row.reason)
        elif not row.ok:
            yield _name(row), Benchmark(state="failed", reason=f"{row.status}: {row.reason}")
        elif math.inf in (row.solution_error, row.gradient_error):
            reason = row.reason or "NaN or infinity in a gradient"
            yield _name(row), Benchmark(state="failed", reason=reason)
        else:
            benchmark = Benchmark(
                state="ok",
                figures=_figures(row),
                machine=f"{row.machine} (threads: {threads})",
                definition=_definition(row, results),
                batch=row.batch_used or row.batch,
                turns=results.extra.get(TURNS_KEY),
            )
            yield _name(row), benchmark


def _name(row: BenchRow) -> str:
    facts = [f"{row.layer} on {row.problem or row.suite}", f"n = {row.n}", f"batch {row.batch}"]
    facts += [] if row.dtype == "float64" else [row.dtype]
    facts += [] if row.layer_tol is None else [f"tol {row.layer_tol:g}"]
    return ", ".join(facts)


def _definition(row: BenchRow, results: Results) -> str:
    """The seeds, the contents of the files that the problems came from, and how they were read."""
    files, options = (results.settings.get(key) for key in ("files", "read_options"))
    hashes = files if isinstance(files, dict) else {}
    sources = [hashes.get(row.problem)] if row.problem else list(hashes.values())
    return json.dumps([results.seeds, sources, options if hashes else None], sort_keys=True)


def _figures(row: BenchRow) -> dict[str, Figure]:
    error = Kind.FLOAT32_ERROR if row.dtype == "float32" else Kind.ERROR
    values = {
        "solution error": (error, row.solution_error),
        "gradient error": (error, row.gradient_error),
        "gradients checked": (Kind.COUNT, len(row.gradient_errors)),
        "solved share": (Kind.GOOD_SHARE, row.solved_share),
        "fallback share": (Kind.BAD_SHARE, row.fallback_share),
        "iterations": (Kind.ITERATIONS, row.iterations),
        "bytes kept for backward": (Kind.SAVED_BYTES, row.saved_bytes),
        "forward peak memory": (Kind.PEAK_BYTES, row.forward_peak_bytes),
        "backward peak memory": (Kind.PEAK_BYTES, row.backward_peak_bytes),
    }
    figures = {name: Figure(kind, x) for name, (kind, x) in values.items() if x is not None}
    for part in ("forward", "backward", "total"):
        samples = [row.scale * seconds for seconds in getattr(row, f"{part}_seconds")]
        median, low, high = row.time(part)
        if median:  # A call that needs no gradient has no backward pass.
            figures[f"{part} time"] = Figure(Kind.TIME, median, (low, high), len(samples), samples)
    return figures
