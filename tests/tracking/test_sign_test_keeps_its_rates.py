import numpy as np
import pytest
from scipy.stats import binomtest

from lqpbench.bench.gate.limits import FALSE_ALARM_RATE, FEWEST_PAIRS, is_slower_in_pairs

PAIRS, TESTS, RUNS = 30, 12, 400


def alarms(slowdown):
    """The share of runs flagged, on a machine that drifts twofold and has jitter and stalls."""
    rng = np.random.default_rng(0)
    drift = rng.uniform(1, 2, (RUNS, TESTS, 1, PAIRS))
    jitter = rng.lognormal(0, 0.1, (RUNS, TESTS, 2, PAIRS))
    times = drift * jitter * np.where(rng.random(jitter.shape) < 0.05, 5, 1)
    return np.mean(
        [
            any(is_slower_in_pairs(base, slowdown * head, TESTS) for base, head in run)
            for run in times
        ]
    )


def test_noise_raises_no_alarm():
    assert alarms(1.0) == 0


def test_alarms_at_the_margin_stay_near_the_stated_rate():
    assert alarms(1.1) <= 2 * FALSE_ALARM_RATE


def test_a_slowdown_of_three_tenths_is_flagged_through_the_noise():
    assert alarms(1.3) > 0.99


@pytest.mark.parametrize("slower", range(18, PAIRS + 1))
def test_it_is_the_binomial_test(slower):
    head = [1.2] * slower + [1.0] * (PAIRS - slower)
    chance = binomtest(slower, PAIRS, alternative="greater").pvalue
    assert is_slower_in_pairs([1.0] * PAIRS, head, TESTS) == (chance <= FALSE_ALARM_RATE / TESTS)


def test_the_fewest_pairs_can_still_fire_in_a_large_run():
    assert is_slower_in_pairs([1.0] * FEWEST_PAIRS, [2.0] * FEWEST_PAIRS, tests=10_000)
