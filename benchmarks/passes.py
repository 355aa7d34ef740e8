"""The time of each pass, and the peak memory of a process that runs both."""

import gc
from contextlib import contextmanager, suppress
from functools import cache

from .grid import GRID, SUITE, VERSION, OnGrid


@contextmanager
def _imports_uncollected():
    """Collections would walk the libraries' objects, while importing and again at exit."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


@cache  # asv calls `setup` before every sample.
def _runner(layer, n, batch, tol):
    if not GRID.includes(n, batch, tol):
        raise NotImplementedError("not on the grid")
    with _imports_uncollected():
        return _build(layer, n, batch, tol)


@cache
def _workload_runner(name):
    with _imports_uncollected():
        from lqpbench.adapters.registry import get_adapter
        from lqpbench.bench.measuring.measure import Runner
        from lqpbench.bench.sweeps.suites import workload_suite

        (load,) = workload_suite([name], None, None, 0).problems.values()
        runner = Runner(get_adapter("lqp"), load(), None)
        runner.time_pass()
    return runner


def _build(layer, n, batch, tol):
    from lqpbench.adapters.registry import get_adapter
    from lqpbench.bench.measuring.measure import Runner
    from lqpbench.bench.sweeps.suites import generate
    from lqpbench.native.memory import total_memory

    # asv has no memory limit, and a case too large for a layer must not take the machine down.
    with suppress(ImportError):
        import resource

        resource.setrlimit(resource.RLIMIT_DATA, (total_memory(), total_memory()))
    adapter, workload = get_adapter(layer), generate(SUITE, n, batch)
    if adapter.version() is None:
        raise NotImplementedError(f"not installed; run: {adapter.install_hint()}")
    if refusal := adapter.capabilities.refusal(workload.qp):
        raise NotImplementedError(refusal)
    return Runner(adapter, workload, tol)


@cache
def _warm_runner(*case):
    runner = _runner(*case)
    with _imports_uncollected():
        runner.time_pass()
    return runner


class _Timed(OnGrid):
    # A backward pass consumes its graph, so each sample is one call after its own `setup`.
    number = 1
    warmup_time = 0
    rounds = 1
    repeat = GRID.repeat

    def teardown(self, *case):
        self.result = None  # Results are freed here, off the clock.


class Forward(_Timed):
    def setup(self, *case):
        self.runner = _warm_runner(*case)

    def time_forward(self, *case):
        self.result = self.runner.forward()


class Backward(_Timed):
    def setup(self, *case):
        self.runner = _warm_runner(*case)
        self.z = self.runner.forward()

    def time_backward(self, *case):
        self.result = self.runner.backward(self.z)


class Workloads:
    """`lqp` on calls of public projects."""

    params = (list(GRID.workloads),)
    param_names = ("workload",)
    version, timeout, repeat = VERSION, GRID.timeout, GRID.repeat
    number, warmup_time, rounds = 1, 0, 1

    def setup(self, name):
        self.runner = _workload_runner(name)

    def time_forward_and_backward(self, name):
        self.runner.time_pass()


class Process(OnGrid):
    """The whole process, with torch and the layer's library in it."""

    params = GRID.peakmem_params

    def setup_cache(self):
        """Compile in another process, so that the compiler's memory does not count."""
        if "lqp" in GRID.layers:
            _warm_runner("lqp", *(values[0] for values in self.params[1:]))

    def setup(self, layer, *case):
        self.runner = _runner(layer, *case)

    def peakmem_forward_and_backward(self, *case):
        self.runner.time_pass()
