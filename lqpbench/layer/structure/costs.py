"""What each route would take, forward plus backward.

The weights are seconds on one thread, from `python -m benchmarks.routes fit`. Only ratios matter.
"""

from operator import mul
from typing import NamedTuple


class Weights(NamedTuple):
    dense_call: float
    dense: tuple[float, ...]  # of `dense_terms`
    linear: float  # how many times longer the dense route takes if every variable is nearly linear
    presolve_call: float
    presolve_row: float
    sparse_call: float
    one_lane: tuple[float, ...]  # these two are of `Fill`
    eight_lanes: tuple[float, ...]


WEIGHTS = Weights(
    dense_call=0.00024,
    dense=(9.4e-07, 4.8e-09, 7.7e-12, 8.2e-09, 1.5e-10, 1.9e-09),
    linear=4.4,
    presolve_call=0.00037,
    presolve_row=9.7e-08,
    sparse_call=0.00032,
    one_lane=(3.8e-07, 4.9e-08, 2.2e-09),
    eight_lanes=(1.1e-06, 1.3e-07, 4.7e-09),
)


class Fill(NamedTuple):
    """The size of a KKT matrix's factor."""

    rows: float
    entries: float
    multiplications: float


def least_fill(rows: int, entries: int) -> Fill:
    """If nothing fills in, and the columns are equally long."""
    return Fill(rows, entries, entries * entries / (2 * rows))


def dense_terms(n: int, m: int, k: int) -> tuple[int, ...]:
    return 1, n * n, n * n * n, n * k, n * n * k, n * m * m


def dense_seconds(
    weights: Weights, count: int, threads: int, sizes: tuple[int, int, int], linear_share: float
) -> float:
    """`sizes` counts the variables, the equalities and the inequalities."""
    each = sum(map(mul, weights.dense, dense_terms(*sizes))) * weights.linear**linear_share
    return weights.dense_call + -(-count // threads) * each


def presolve_seconds(weights: Weights, count: int, rows: int) -> float:
    """What presolve adds to the dense route."""
    return weights.presolve_call + count * rows * weights.presolve_row


def sparse_seconds(weights: Weights, count: int, threads: int, lanes: int, fill: Fill) -> float:
    each = sum(map(mul, weights.one_lane if lanes == 1 else weights.eight_lanes, fill))
    return weights.sparse_call + -(-count // (lanes * threads)) * each
