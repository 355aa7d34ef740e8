import numpy as np
import pytest

from lqpbench.experiments.measures import Band, annual_mean, difference_over_weeks, over_trials
from lqpbench.experiments.rows import TrialRow
from lqpbench.experiments.summary import compare
from lqpbench.report.experiment.claims import verdict


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("low", "high", "words"),
    [
        (-0.9, -0.1, "does not reproduce: the opposite holds"),
        (-0.2, 0.4, "does not reproduce: no clear gain"),
        (-0.2, 1.4, "not confirmed: the interval holds both zero and the paper's figure"),
        (0.2, 0.4, "reproduces in direction only, at 30% of the paper's size"),
        (0.2, 1.4, "reproduces"),
    ],
)
def test_verdict(sign, low, high, words):
    ours = Band(sign * (low + high) / 2, *sorted([sign * low, sign * high]))
    assert verdict(ours, sign * 1.0).text == words


def test_the_interval_over_trials_is_student_s():
    assert over_trials([1, 2, 3]) == pytest.approx((2, 2 - 2.4841, 2 + 2.4841), abs=1e-4)


def test_the_interval_over_weeks_is_paired_and_as_wide_as_theory_says():
    market, extra = np.random.default_rng(0).normal(0, [[1], [0.01]], (2, 400))
    band = difference_over_weeks(annual_mean, (market + extra)[None], market)
    assert band.value == pytest.approx(52 * extra.mean())
    assert band.high - band.low == pytest.approx(2 * 1.96 * 52 * 0.01 / 20, rel=0.2)


def test_layers_are_compared_over_shared_seeds_and_steps():
    def trial(seed, seconds, losses):
        row = TrialRow(layer="any", n=2, seed=seed, steps=len(seconds), tol=None)
        for whole, loss in zip(seconds, losses, strict=True):
            row.add_step(loss, 0.25, 0.25, whole)
        return row

    fast = [trial(0, [1, 3, 100], [2, 2, 9]), trial(1, [100] * 3, [9] * 3)]
    assert compare([trial(0, [20, 20], [2, 3])], fast) == (1, 2, 10, 0.5)
