"""Means with intervals, and the measures of a portfolio's performance."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from lqpbench.market.history import WEEKS_A_YEAR

_TAIL = 0.025
_RESAMPLES = 2000
BLOCK_WEEKS = 8


class Band(NamedTuple):
    """A value and its 95% interval. One trial gives no interval: all three are equal."""

    value: np.ndarray
    low: np.ndarray
    high: np.ndarray


def over_trials(samples: ArrayLike) -> Band:
    """The mean over the first axis, with Student's interval."""
    values = np.asarray(samples, dtype=float)
    count, mean = len(values), values.mean(axis=0)
    if count == 1:
        return Band(mean, mean, mean)
    half = stdtrit(count - 1, 1 - _TAIL) * values.std(axis=0, ddof=1) / np.sqrt(count)
    return Band(mean, mean - half, mean + half)


def annual_mean(returns: np.ndarray) -> np.ndarray:
    return returns.mean(axis=-1) * WEEKS_A_YEAR


def annual_volatility(returns: np.ndarray) -> np.ndarray:
    return returns.std(axis=-1, ddof=1) * np.sqrt(WEEKS_A_YEAR)


def sharpe_ratio(returns: np.ndarray) -> np.ndarray:
    """With no risk-free deduction, as in the paper; NaN for returns that never vary."""
    volatility = annual_volatility(returns)
    return annual_mean(returns) / np.where(volatility > 0, volatility, np.nan)


Measure = Callable[[np.ndarray], np.ndarray]
MEASURES: dict[str, Measure] = {
    "mean": annual_mean,
    "volatility": annual_volatility,
    "sharpe": sharpe_ratio,
}


def difference_over_weeks(measure: Measure, trials: np.ndarray, baseline: np.ndarray) -> Band:
    """The trials' mean measure minus the baseline's, with an interval for the luck of the weeks.

    Both get the same resampled weeks, in circular blocks, which keep calm and stormy spells.
    `trials` is (trials, weeks) and `baseline` is (weeks,).
    """
    weeks = len(baseline)
    block = max(1, min(BLOCK_WEEKS, weeks // BLOCK_WEEKS))
    starts = np.random.default_rng(0).integers(weeks, size=(_RESAMPLES, weeks // block + 1, 1))
    picks = (starts + np.arange(block)).reshape(_RESAMPLES, -1)[:, :weeks] % weeks
    resampled = np.mean([measure(trial[picks]) for trial in trials], axis=0)
    low, high = np.quantile(resampled - measure(baseline[picks]), [_TAIL, 1 - _TAIL])
    return Band(measure(trials).mean() - measure(baseline), low, high)
