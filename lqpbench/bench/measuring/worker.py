"""What runs in a layer's child process: it holds the layer, and measures it on request."""

import gc
from contextlib import suppress
from time import perf_counter, process_time
from typing import Any

from lqpbench.adapters.registry import get_adapter
from lqpbench.bench.measuring.measure import Inspection, Runner, Turn
from lqpbench.bench.measuring.memory import release_free_memory
from lqpbench.bench.measuring.workload import Workload

# A process that has just been woken has cold caches and sleeping threads, which a pass shorter
# than this would feel. Such passes are repeated for this long.
_TURN_SECONDS = 0.03


class Worker:
    """One layer, built for the batch that it runs and for any smaller ones."""

    def __init__(self, layer: str) -> None:
        self._adapter: Any = get_adapter(layer)
        self._runners: dict[int, Runner] = {}
        self._tol: float | None = None

    def warm_up(self, tiny: Workload, tol: float | None) -> float:
        """Import and compile what the layer needs. Returns the seconds that this took."""
        start = perf_counter()
        methods = getattr(self._adapter, "methods", ())
        for adapter in [self._adapter.with_method(each) for each in methods] or [self._adapter]:
            with suppress(Exception):  # A layer may take only its user's sizes. Real faults recur.
                Runner(adapter, tiny, tol).time_pass()
        seconds = perf_counter() - start
        gc.collect()
        gc.freeze()  # Later collections skip the libraries' objects.
        return seconds

    def load(self, workload: Workload, tol: float | None, method: str = "") -> float:
        """Build the layer for `workload`, in place of any other. Returns the seconds of that."""
        self._runners.clear()
        if method:
            self._adapter = self._adapter.with_method(method)
        self._runners[workload.batch], self._tol = Runner(self._adapter, workload, tol), tol
        return self._main.construction_seconds

    def add_batch(self, batch: int) -> None:
        """Build the layer for the first members of the workload too, and run it once."""
        self._runners[batch] = Runner(self._adapter, self._main.workload.first(batch), self._tol)
        self._runners[batch].time_pass()

    def inspect(self) -> Inspection:
        return self._main.inspect()

    def time_construction(self) -> float:
        return Runner(self._adapter, self._main.workload, self._tol).construction_seconds

    def time_turn(self, batch: int) -> Turn:
        """One trial: a long pass, or the median of short ones."""
        runner, start, cpu_start = self._runners[batch], perf_counter(), process_time()
        passes = [runner.time_pass()]
        if sum(passes[0]) < _TURN_SECONDS:
            end, passes = perf_counter() + _TURN_SECONDS, [runner.time_pass()]
            while perf_counter() < end:
                passes.append(runner.time_pass())
        # Some systems count CPU time in ticks that are longer than a pass.
        busy_threads = (process_time() - cpu_start) / (perf_counter() - start)
        forward, backward = sorted(passes, key=sum)[len(passes) // 2]
        return Turn(forward, backward, busy_threads * (forward + backward))

    def unload(self) -> None:
        self._runners.clear()
        release_free_memory()

    @property
    def _main(self) -> Runner:
        return self._runners[max(self._runners)]
