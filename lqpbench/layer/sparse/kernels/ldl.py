"""The LDL' factor of the KKT matrix, and solves with it.

With each row of K weighted, the matrix is quasi-definite,

    [ Q + weight + lift     C'                   ]
    [ C                     -(1 / weight + lift) ]

so any order of pivots will do. An infinite diagonal entry takes its row and column out, which lets
one pattern serve every active set.
"""

from math import inf

from lqpbench.layer.sparse import tuning
from lqpbench.layer.sparse.workspace import BLOCKS, FOURS, KINDS, SINGLES, Work
from lqpbench.native.lanes import Lane, Mask, larger, where
from lqpbench.native.language import kernel, primitive
from lqpbench.native.structs import Lanes


@primitive
def _tail(w: Work, update: int) -> Lanes:
    """An earlier column, from the row of the column that it updates."""
    return w.factor + w.pattern.update_place[update]


@primitive
def _tail_length(w: Work, update: int) -> int:
    pattern = w.pattern
    return pattern.factor_start[pattern.update_column[update] + 1] - pattern.update_place[update]


@primitive
def _ratio(w: Work, update: int, row: int) -> Lane:
    return _tail(w, update)[row] * w.inverse_pivot[w.pattern.update_column[update]]


@primitive
def _update_by_one(w: Work, update: int, sums: Lanes) -> None:
    rows, tail = w.pattern.factor_row + w.pattern.update_place[update], _tail(w, update)
    ratio = _ratio(w, update, 0)
    sums[w.pattern.size] += abs(ratio * tail[0])
    for i in range(_tail_length(w, update)):
        sums[rows[i]] -= ratio * tail[i]


@primitive
def _update_by_four(w: Work, first: int, sums: Lanes) -> None:
    """By four columns whose tails have the same rows."""
    rows = w.pattern.factor_row + w.pattern.update_place[first]
    a, b, c, d = _tail(w, first), _tail(w, first + 1), _tail(w, first + 2), _tail(w, first + 3)
    ra, rb = _ratio(w, first, 0), _ratio(w, first + 1, 0)
    rc, rd = _ratio(w, first + 2, 0), _ratio(w, first + 3, 0)
    sums[w.pattern.size] += (abs(ra * a[0]) + abs(rb * b[0])) + (abs(rc * c[0]) + abs(rd * d[0]))
    for i in range(_tail_length(w, first)):
        sums[rows[i]] -= (ra * a[i] + rb * b[i]) + (rc * c[i] + rd * d[i])


@kernel
def _update_block(w: Work, first: int) -> None:
    """Four columns by four such columns, so that each entry that is read is used four times."""
    rows, size = w.pattern.factor_row + w.pattern.update_place[first], w.pattern.size
    second, third, fourth = first + 1, first + 2, first + 3
    a, b, c, d = _tail(w, first), _tail(w, second), _tail(w, third), _tail(w, fourth)
    s0, s1 = w.accumulator, w.accumulator + (size + 1)
    s2, s3 = s0 + 2 * (size + 1), s0 + 3 * (size + 1)
    for target in range(4):
        for source in range(first, first + 4):
            term = _ratio(w, source, target) * _tail(w, source)[target]
            s0[target * (size + 1) + size] += abs(term)
    a0, a1, a2, a3 = (
        _ratio(w, first, 0),
        _ratio(w, first, 1),
        _ratio(w, first, 2),
        _ratio(w, first, 3),
    )
    b0, b1, b2, b3 = (
        _ratio(w, second, 0),
        _ratio(w, second, 1),
        _ratio(w, second, 2),
        _ratio(w, second, 3),
    )
    c0, c1, c2, c3 = (
        _ratio(w, third, 0),
        _ratio(w, third, 1),
        _ratio(w, third, 2),
        _ratio(w, third, 3),
    )
    d0, d1, d2, d3 = (
        _ratio(w, fourth, 0),
        _ratio(w, fourth, 1),
        _ratio(w, fourth, 2),
        _ratio(w, fourth, 3),
    )
    for i in range(_tail_length(w, first)):
        row, ai, bi, ci, di = rows[i], a[i], b[i], c[i], d[i]
        s0[row] = s0[row] - a0 * ai - b0 * bi - c0 * ci - d0 * di
        s1[row] = s1[row] - a1 * ai - b1 * bi - c1 * ci - d1 * di
        s2[row] = s2[row] - a2 * ai - b2 * bi - c2 * ci - d2 * di
        s3[row] = s3[row] - a3 * ai - b3 * bi - c3 * ci - d3 * di
    # What fell above the diagonal.
    s1[rows[0]] = s2[rows[0]] = s2[rows[1]] = s3[rows[0]] = s3[rows[1]] = s3[rows[2]] = 0.0


@primitive
def _form_column(w: Work, k: int, sums: Lanes) -> None:
    pattern, rows, starts = w.pattern, w.pattern.factor_row, w.pattern.update_start + KINDS * k
    for seed in range(pattern.seed_start[k], pattern.seed_start[k + 1]):
        sums[pattern.seed_row[seed]] += w.values[pattern.seed_entry[seed]]
    for update in range(starts[FOURS], starts[SINGLES], 4):
        _update_by_four(w, update, sums)
    for update in range(starts[SINGLES], starts[KINDS]):
        _update_by_one(w, update, sums)
    for place in range(pattern.factor_start[k], pattern.factor_start[k + 1]):
        w.factor[place], sums[rows[place]] = sums[rows[place]], 0.0


@kernel
def factor(w: Work) -> Mask:
    """Left-looking. Returns where a pivot was lost in rounding, or had the wrong sign.

    A column is summed in a plane of `accumulator`, whose last entry sums the pivot's terms.
    """
    pattern, mended, panel = w.pattern, False, -4
    for k in range(pattern.size):
        i, starts = pattern.order[k], pattern.update_start + KINDS * k
        for update in range(starts[BLOCKS], starts[FOURS], 4):
            _update_block(w, update)
            panel = k
        sums = w.accumulator + (k - panel if k - panel < 4 else 0) * (pattern.size + 1)
        # A column that no other updates holds the matrix's own entries, whatever the weights.
        if starts[BLOCKS] < starts[KINDS] or w.values_are_new:
            _form_column(w, k, sums)
        if i < pattern.n:
            sign, pivot = 1.0, w.curvature[i] + w.weight[i] + w.lift[i]
        else:
            sign, pivot = -1.0, where(w.weight[i] > 0, -w.compliance[i] - w.lift[i], -inf)
        pivot, noise = pivot + sums[i], tuning.PIVOT_NOISE * sums[pattern.size]
        sums[i] = sums[pattern.size] = 0.0
        lost = sign * pivot <= noise
        mended |= lost
        w.inverse_pivot[k] = 1.0 / where(lost, sign * (abs(pivot) + noise + tuning.TINY), pivot)
    w.values_are_new = False
    return mended


@kernel
def prepare_factor(w: Work) -> None:
    """Before the first `factor` of these values."""
    w.values_are_new = True
    for i in range(4 * (w.pattern.size + 1)):
        w.accumulator[i] = 0.0


@kernel
def solve(w: Work, vector: Lanes) -> None:
    """In place. A row that was taken out gets 0, as long as its entry is finite."""
    pattern, rows = w.pattern, w.pattern.factor_row
    for k in range(pattern.size):
        scaled = vector[pattern.order[k]] * w.inverse_pivot[k]
        for place in range(pattern.factor_start[k], pattern.factor_start[k + 1]):
            vector[rows[place]] -= scaled * w.factor[place]
    for k in range(pattern.size - 1, -1, -1):
        i, place, end = pattern.order[k], pattern.factor_start[k], pattern.factor_start[k + 1]
        total, other = vector[i], 0.0
        # Two sums, and the newest unknown last, so that the additions do not wait for each other.
        while end - place > 1:
            end -= 2
            other += w.factor[end + 1] * vector[rows[end + 1]]
            total -= w.factor[end] * vector[rows[end]]
        if end > place:
            other += w.factor[place] * vector[rows[place]]
        vector[i] = (total - other) * w.inverse_pivot[k]


@kernel
def regularise(w: Work, strength: Lane, changing: Mask) -> None:
    """Set `lift`. A variable with curvature of its own needs none."""
    pattern, unit = w.pattern, w.unit[0]
    coupled = tuning.COUPLED_LIFT if pattern.row_start[pattern.n] else 0.0
    for j in range(pattern.n):
        wanted = larger(strength * coupled * w.curvature[j], strength * unit - w.curvature[j])
        w.lift[j] = where(changing, wanted, w.lift[j])
    wanted = strength / (unit * w.dual_growth[0])
    for i in range(pattern.n, pattern.size):
        w.lift[i] = where(changing, wanted, w.lift[i])
