"""The search, on a layer whose time and error for each setting are given."""

import pytest

from lqpbench.bench.measuring.accuracy import Reference
from lqpbench.bench.measuring.layer_run import LayerRun
from lqpbench.bench.measuring.plan import Plan
from lqpbench.bench.measuring.tuning import tune
from lqpbench.bench.measuring.worker import Worker
from lqpbench.bench.stored.rows import BenchRow
from lqpbench.bench.sweeps.suites import workload_suite
from lqpbench.processes.child import ChildFailure
from lqpbench.qp.errors import InputError

TOLS = (1e-5, 1e-8, 1e-11)


class FakeRun:
    """`methods` maps a name to seconds for each member, and to the error at a (tol, batch)."""

    def __init__(self, **methods):
        self.methods, self.tried, self.timeout, self.batch = methods, [], 60, 0
        self.row = self.make_row()

    def make_row(self, **fields):
        case = {"suite": "", "problem": "", "n": 1, "batch": 8, "dtype": "float64", "tol": 1e-5}
        return BenchRow(**case, layer="fake", **fields)

    def start(self, method, tol, batch):
        if self.methods[method] is None:
            raise ChildFailure("error", method)
        self.method, self.tol, self.batch = method, tol, batch

    def find_batch(self):
        self.batch = 8

    def judged(self, _):
        self.tried.append((self.method, self.tol, self.batch))
        pace, error = self.methods[self.method]
        return self.make_row(
            method=self.method,
            layer_tol=self.tol,
            batch_used=self.batch,
            forward_seconds=[pace * self.batch],
            backward_seconds=[0.0],
            members_checked=self.batch,
            solution_error=error(self.tol, self.batch),
        )


def exact(tol, batch):
    return 0.0


@pytest.mark.parametrize(
    ("other", "chosen"),
    [
        ((1, exact), ("other", 1e-5)),
        ((3, exact), ("sound", 1e-5)),
        ((1, lambda tol, batch: 0.5), ("sound", 1e-5)),
        ((1, lambda tol, batch: 1e3 * tol), ("other", 1e-8)),
        ((1, lambda tol, batch: 1e3 * tol * (batch > 2)), ("other", 1e-8)),
        (None, ("sound", 1e-5)),
    ],
)
@pytest.mark.parametrize("order", [("sound", "other"), ("other", "sound")])
def test_the_fastest_accurate_setting_is_kept(other, chosen, order):
    run = FakeRun(sound=(2, exact), other=other)
    tune(run, order, TOLS, None)
    assert (run.method, run.tol, run.batch, run.timeout) == (*chosen, 8, 60)


def test_no_time_goes_to_what_cannot_win():
    run = FakeRun(quick=(1, exact), slow=(50, exact), wrong=(20, lambda tol, batch: 0.5))
    tune(run, ("quick", "slow", "wrong"), TOLS, None)
    assert [method for method, _, batch in run.tried if batch == 8] == ["quick"]
    assert 1e-11 not in [tol for _, tol, _ in run.tried]


def test_a_slow_method_stands_in_for_one_that_errs_on_the_whole_batch():
    run = FakeRun(quick=(1, lambda tol, batch: float(batch > 2)), slow=(50, exact))
    tune(run, ("quick", "slow"), TOLS, None)
    assert (run.method, run.batch) == ("slow", 8)


def test_a_layer_that_is_always_wrong_keeps_the_default_tolerance():
    run = FakeRun(wrong=(1, lambda tol, batch: 0.5))
    tune(run, ("wrong",), TOLS, None)
    assert (run.tol, run.batch) == (1e-5, 8)


def test_the_first_failure_is_reported_if_all_fail():
    with pytest.raises(ChildFailure, match="one"):
        tune(FakeRun(one=None, two=None), ("one", "two"), TOLS, None)


class ChildInThisProcess:
    def __init__(self, layer):
        self.worker, self.calls = Worker(layer), []

    def call(self, method, *arguments, timeout):
        self.calls.append(method)
        try:
            return getattr(self.worker, method)(*arguments)
        except InputError as error:
            raise ChildFailure("error", str(error)) from None

    def pause(self):
        pass


def test_a_method_that_cannot_take_a_linear_program_leaves_it_to_the_other():
    pytest.importorskip("moreau")
    ((case, load),) = workload_suite(["e2edro_mad"], None, None, 0).problems.items()
    row, workload = BenchRow(**case._asdict(), layer="moreau"), load()
    plan = Plan(layers=(), trials=2, budget=60, timeout=60, threads=1, memory_limit=1 << 30)
    run = LayerRun(row, child := ChildInThisProcess("moreau"), workload, plan)
    tune(run, ("ipm", "active_set"), (1e-10,), reference := Reference(workload))
    run.take_turn()
    run.conclude(reference)
    assert (row.method, row.layer_tol, row.solved_share) == ("ipm", 1e-10, 1)
    assert len(row.forward_seconds) == len(row.cpu_seconds) == 2
    assert child.calls.count("inspect") == 1
