"""Which of the constraints that hold with a zero multiplier count as active for the gradient."""

from math import sqrt

from lqpbench.layer.dense.workspace import Work
from lqpbench.layer.engines import tuning
from lqpbench.layer.results.record import AT_UPPER, INACTIVE
from lqpbench.native.language import kernel, primitive


@primitive
def _column_mark(j: int) -> float:
    return sqrt(1 + (j + 1) * (j + 1) * 7919 % 1000003 / 1000003)


@kernel
def _fingerprint(w: Work, i: int) -> float:
    """A number for the direction in which index i limits x; opposite directions' sum to zero."""
    n = w.n
    if i < n:
        return _column_mark(i) * (1 if w.upper[i] - w.value[i] < w.value[i] - w.lower[i] else -1)
    row, total, top = w.C + (i - n) * n, 0.0, tuning.TINY
    for j in range(n):
        root = sqrt(sqrt(abs(row[j])))
        total, top = total + _column_mark(j) * (root if row[j] > 0 else -root), max(top, root)
    return total / top


@kernel
def release_weak(w: Work) -> bool:
    """None does, but for a row that has an opposite: together they are an equality.

    True if a side has changed.
    """
    count, changed, last_row = 0, False, -1
    for i in range(w.size):
        if w.margin[i] <= tuning.VANISHING:
            w.spare_indices[count], count, last_row = i, count + 1, i - w.n
    near = tuning.SINGLE_ROUNDING if w.single else tuning.VANISHING
    for k in range(count):
        i, side = w.spare_indices[k], INACTIVE
        mark = w.spare_block[k] = _fingerprint(w, i) if count > 1 and last_row >= 0 else 0.0
        for earlier in range(k if i >= w.n and mark != 0 else 0):
            if abs(mark + w.spare_block[earlier]) <= near:
                side = AT_UPPER
        changed |= side != w.side[i]
        w.side[i] = side
    return changed
