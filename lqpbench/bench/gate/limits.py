"""How far a figure may move before it is a regression."""

from collections.abc import Sequence
from math import comb
from typing import NamedTuple

from lqpbench.bench.gate.figures import Figure, Kind

TIME_MARGIN = 1.1
FALSE_ALARM_RATE = 0.01
FEWEST_SAMPLES = 10
# The fewest pairs with which the sign test can still fire when 10,000 times share its rate.
FEWEST_PAIRS = 20


class Limit(NamedTuple):
    """Head may reach `factor * base + slack`, or `floor` if that is more."""

    factor: float = 1.0
    slack: float = 0.0
    floor: float = 0.0


# Wide enough for another processor's rounding, which can move a stopping test by an iteration.
_LIMITS = {
    Kind.ERROR: Limit(4, floor=1e-9),
    Kind.FLOAT32_ERROR: Limit(4, floor=1e-5),
    Kind.ITERATIONS: Limit(1.2, slack=1),
    Kind.SAVED_BYTES: Limit(1.25),
    Kind.PEAK_BYTES: Limit(1.5, slack=8 * 2**20),
    Kind.BAD_SHARE: Limit(slack=1e-9),
    Kind.OTHER: Limit(1.1),
}
_HIGHER_IS_BETTER = (Kind.GOOD_SHARE, Kind.COUNT)


def is_worse(base: Figure, head: Figure) -> bool:
    """For any figure but a time."""
    if base.kind in _HIGHER_IS_BETTER:
        return head.value < base.value - 1e-9
    factor, slack, floor = _LIMITS[base.kind]
    ceiling = base.value + (factor - 1) * abs(base.value) + slack
    return head.value > (max(ceiling, floor) if floor else ceiling)


def is_slower_in_pairs(base: Sequence[float], head: Sequence[float], tests: int) -> bool:
    """A one-sided sign test that head takes over `TIME_MARGIN` times as long, in the median pair.

    The false-alarm rate is shared among all the `tests` of one run (Bonferroni).
    """
    pairs = len(base)
    slower = sum(new > TIME_MARGIN * old for old, new in zip(base, head, strict=True))
    chance = sum(comb(pairs, count) for count in range(slower, pairs + 1)) / 2**pairs
    return chance <= FALSE_ALARM_RATE / tests


def is_slower_by_intervals(base: Figure, head: Figure) -> bool:
    """The medians are over `TIME_MARGIN` apart, and their intervals do not meet."""
    if base.interval is None or head.interval is None:
        return False
    return head.value > TIME_MARGIN * base.value and head.interval[0] > base.interval[1]


# Quick ones of each kind: tiny, many rows, dense equalities, nearly linear, and dynamics.
TRACKED_WORKLOADS = ("barriernet_2d", "cls_optnet", "sudoku4_init", "knapsack", "mpc_10")
