"""One of asv's result files as benchmarks for the gate.

asv stores null for a failure, and NaN both for a skip and for a benchmark that returned NaN.
"""

import itertools
import math
from collections.abc import Iterator
from typing import Any

from lqpbench.bench.gate.figures import Benchmark, Figure, Kind

FORMAT_VERSION = 2

# The first of these that the method's name contains decides its rule.
_KINDS = {
    "peak": Kind.PEAK_BYTES,
    "bytes": Kind.SAVED_BYTES,
    "iterations": Kind.ITERATIONS,
    "error": Kind.ERROR,
    "unsolved": Kind.BAD_SHARE,
    "solved": Kind.GOOD_SHARE,
    "fallback": Kind.BAD_SHARE,
}
_STATISTICS = ("stats_ci_99_a", "stats_ci_99_b", "stats_repeat")


def asv_benchmarks(document: dict[str, Any]) -> Iterator[tuple[str, Benchmark]]:
    """Raises `ValueError`, or whatever indexing does, if the document is damaged."""
    machine = str(document["params"]["machine"])
    for name, stored in document["results"].items():
        entry = dict(zip(document["result_columns"], stored, strict=False))
        choices = entry.get("params") or []
        count = math.prod(map(len, choices))
        columns = [entry.get(key) or [None] * count for key in ("result", *_STATISTICS)]
        method = name.rpartition(".")[2]
        for choice, value, *statistics in zip(itertools.product(*choices), *columns, strict=True):
            if value is None:
                benchmark = Benchmark(state="failed", reason="asv stored no result")
            elif math.isnan(value):
                benchmark = Benchmark(state="skipped", reason="asv stored NaN: a skip, or a NaN")
            elif math.isinf(value):
                benchmark = Benchmark(state="failed", reason="the result is infinite")
            else:
                figures = {method: _figure(method, value, *statistics)}
                version = str(entry.get("version"))
                benchmark = Benchmark(
                    state="ok", figures=figures, machine=machine, definition=version
                )
            yield f"{name}({', '.join(choice)})" if choice else name, benchmark


def _figure(method: str, value: float, low: Any, high: Any, count: Any) -> Figure:
    if method.lower().startswith("time"):
        interval = None if None in (low, high) else (float(low), float(high))
        return Figure(Kind.TIME, value, interval, int(count or 0))
    return Figure(
        next((kind for word, kind in _KINDS.items() if word in method), Kind.OTHER), value
    )
