"""Undoing wild units, by bringing the typical entry of each row and column near 1.

The entries' logarithms form a table with a last column for the limits, and three last rows for
Q's diagonal, p and the bounds. A change of units only adds constants to its rows and columns.
"""

from math import exp, inf, log

from lqpbench.layer.dense.kernels.algebra.vectors import fill, largest
from lqpbench.layer.dense.kernels.systems.pool import borrow_pool
from lqpbench.layer.dense.workspace import Work
from lqpbench.layer.engines import tuning
from lqpbench.native.language import kernel, primitive
from lqpbench.native.structs import Doubles

_ABSENT = 1e9


@kernel
def has_wild_units(w: Work, columns: Doubles) -> bool:
    """`columns` leads back to the caller's units."""
    n, sizes, small, count = w.n, w.second_spare, 0, 0
    for i in range(-1, w.rows):
        row = w.C + i * n if i >= 0 else w.root_diagonal
        for j in range(n):
            sizes[j] = abs(row[j]) * columns[j]
        least = tuning.WILD_RATIO * largest(sizes, n)
        for j in range(n):
            small += (sizes[j] > 0) & (sizes[j] < least)
            count += sizes[j] > 0
        if i < 0 and small > tuning.WILD_SHARE * count:
            return True
    return small > tuning.WILD_SHARE * count


@primitive
def _logarithm(value: float) -> float:
    return log(abs(value)) if 0 < abs(value) < inf else _ABSENT


@kernel
def _fill_table(w: Work, table: Doubles) -> None:
    n, width = w.n, w.n + 1
    for i in range(w.rows):
        for j in range(n):
            table[i * width + j] = _logarithm(w.C[i * n + j])
        table[i * width + n] = _logarithm(w.upper[n + i])
    last = table + w.rows * width
    fill(last, _ABSENT, 3 * width)
    for j in range(n):
        last[j], last[width + j] = _logarithm(w.root_diagonal[j]), _logarithm(w.p[j])
        bound = min(_logarithm(w.lower[j]), _logarithm(w.upper[j]))
        last[2 * width + j] = -bound if bound < _ABSENT else _ABSENT


@primitive
def _weight(entry: float, distance: float, outlier: float) -> float:
    return outlier / max(abs(distance), outlier) if entry < _ABSENT else 0.0


@kernel
def centre_columns(w: Work, columns: Doubles) -> None:
    width, table = w.n + 1, borrow_pool(w)
    across, sums, weights = w.spare_block, w.spare_block + width, w.spare_block + 2 * width
    down = w.spare_block + 3 * width
    _fill_table(w, table)
    fill(w.spare_block, 0.0, 3 * width + w.rows + 3)
    for done in range(tuning.CENTRING_PASSES):
        outlier = _ABSENT if done < tuning.PLAIN_PASSES else tuning.OUTLIER
        fill(sums, 0.0, width)
        fill(weights, tuning.TINY, width)
        for i in range(w.rows + 3):
            row, offset, total, count = table + i * width, down[i], 0.0, tuning.TINY
            for j in range(width):
                distance = row[j] + across[j] + offset
                weight = _weight(row[j], distance, outlier)
                total, count = total + weight * distance, count + weight
            offset = down[i] = offset - total / count
            for j in range(width):
                distance = row[j] + across[j] + offset
                weight = _weight(row[j], distance, outlier)
                sums[j] += weight * distance
                weights[j] += weight
        for j in range(width):
            across[j] -= sums[j] / weights[j]
    for j in range(w.n):
        columns[j] = exp(across[j] - across[w.n])
