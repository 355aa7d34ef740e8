"""The median of timing samples, with a 95% interval."""

import math
from collections.abc import Sequence
from statistics import median, stdev
from typing import NamedTuple

from scipy.special import bdtr, stdtrit

_TAIL = 0.025


class Estimate(NamedTuple):
    """A median and its interval. One sample, or a zero, gives none: `low` and `high` equal it."""

    median: float
    low: float
    high: float


def estimate(samples: Sequence[float]) -> Estimate:
    """The median of positive samples, and a 95% interval for it.

    From six samples on, the interval is a pair of order statistics, which assumes no
    distribution. Fewer cannot reach 95% that way, and get Student's t on the logarithms.
    """
    ordered, count, middle = sorted(samples), len(samples), median(samples)
    if count == 1 or not ordered[0]:
        return Estimate(middle, middle, middle)
    rank = sum(bdtr(below, count, 0.5) <= _TAIL for below in range(count // 2))
    if rank:
        return Estimate(middle, ordered[rank - 1], ordered[-rank])
    spread = stdev(map(math.log, samples)) / math.sqrt(count)
    factor = math.exp(stdtrit(count - 1, 1 - _TAIL) * spread)
    return Estimate(middle, middle / factor, middle * factor)
