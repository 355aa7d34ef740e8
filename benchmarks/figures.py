"""Each pass's own memory, the iterations and the errors. Lower is better for all of them."""

import math

from asv_runner.benchmarks.mark import SkipNotImplemented

from .grid import GRID, SUITE, OnGrid

# asv compares by ratio, and rounding noise below these would look like a regression.
_SMALLEST_ERROR = 1e-12
_SMALLEST_PEAK_BYTES = 2**20


def _in(unit):
    def mark(method):
        method.unit = unit
        return method

    return mark


class Figures(OnGrid):
    def setup_cache(self):
        """Measure every case at once, so that no single figure has to import torch."""
        from lqpbench.bench.stored.environment import available_cores

        from .rows import comparison, job

        with comparison(GRID.layers, available_cores(), GRID.timeout) as compare:
            return {
                (row["layer"], n, batch, tol): row
                for n, batch, tol in GRID.cases
                for row in compare(job(SUITE, n, batch, tol=tol))
            }

    setup_cache.timeout = GRID.timeout * len(GRID.cases)

    def setup(self, rows, *case):
        self.row = row = rows[case]
        if row["status"] in ("skipped", "unsupported"):
            raise NotImplementedError(row["reason"])
        # A NaN must fail: asv would store a returned one as a skip.
        if row["status"] != "ok" or "NaN" in row["reason"]:
            raise RuntimeError(row["reason"])
        if row["batch_used"] != row["batch"]:
            raise MemoryError("the whole batch does not fit the limits of memory and time")

    def _figure(self, name, floor=0.0):
        if self.row[name] is None:
            raise SkipNotImplemented(f"the layer has no {name}")
        if not math.isfinite(self.row[name]):
            raise ArithmeticError(f"{name} is not finite")
        return float(max(self.row[name], floor))

    @_in("bytes")
    def track_forward_peak_bytes(self, rows, *case):
        return self._figure("forward_peak_bytes", _SMALLEST_PEAK_BYTES)

    @_in("bytes")
    def track_backward_peak_bytes(self, rows, *case):
        return self._figure("backward_peak_bytes", _SMALLEST_PEAK_BYTES)

    @_in("bytes")
    def track_saved_bytes(self, rows, *case):
        return self._figure("saved_bytes")

    @_in("iterations")
    def track_iterations(self, rows, *case):
        return self._figure("iterations")

    @_in("relative error")
    def track_solution_error(self, rows, *case):
        return self._figure("solution_error", _SMALLEST_ERROR)

    @_in("relative error")
    def track_gradient_error(self, rows, *case):
        return self._figure("gradient_error", _SMALLEST_ERROR)
