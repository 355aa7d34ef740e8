"""The search, on a layer whose time and error for each setting are given."""

import pytest

from lqpbench.bench.measuring.tuning import tune
from lqpbench.bench.stored.rows import BenchRow
from lqpbench.processes.child import ChildFailure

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


def test_a_layer_that_is_always_wrong_keeps_the_default_tolerance():
    run = FakeRun(wrong=(1, lambda tol, batch: 0.5))
    tune(run, ("wrong",), TOLS, None)
    assert (run.tol, run.batch) == (1e-5, 8)


def test_the_first_failure_is_reported_if_all_fail():
    with pytest.raises(ChildFailure, match="one"):
        tune(FakeRun(one=None, two=None), ("one", "two"), TOLS, None)
