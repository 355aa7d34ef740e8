"""Goldfarb and Idnani's dual active-set method, which finds the active set for a definite Q.

It starts at the unconstrained minimum and takes in one violated constraint at a time, dropping
any whose multiplier reaches zero on the way. With Q = U'U and M = U'^-1 K', the products P = M'M
say how each multiplier moves each constraint. The tableau holds the working constraints' rows of P
after pivoting on them, so a step is a rank-one update and nothing is factored again.

Only constraints with a finite bound have a column. `tableau_columns` gives a column's row of K, and
`working` a tableau row's column. Rounding builds up, but the finish starts afresh from the sides.
"""

from math import inf, sqrt

from lqpbench.layer.dense.kernels.algebra.cholesky import solve_packed
from lqpbench.layer.dense.kernels.algebra.vectors import fill
from lqpbench.layer.dense.kernels.identify.penalised import extend
from lqpbench.layer.dense.kernels.systems.factor import factor_regular
from lqpbench.layer.dense.kernels.systems.pool import empty_pool
from lqpbench.layer.dense.workspace import Work
from lqpbench.layer.engines import tuning
from lqpbench.layer.results.record import AT_LOWER, AT_UPPER, INACTIVE
from lqpbench.native.language import bits_of, kernel, primitive
from lqpbench.native.lines import less, line_at, put_line, times
from lqpbench.native.structs import Doubles

_LINE = 8
# The rows of `w.tableau`: these six, then M's n, then the tableau's own. A working constraint's
# weight is set aside, and `_POOLED` has the column of each slot of the pool.
_STATE, _LOWER, _UPPER, _WEIGHT, _SET_ASIDE, _POOLED, _M = range(7)
_COLUMN_BITS = (1 << 31) - 1
# The bounds and equalities that it takes on, beyond two for each inequality.
_FEW, _FEW_IF_ROUND = 40, 16
_DEPENDENT = 1e-11  # a pivot below this share of its entry of P is rounding
# Shares of the largest distance to a violated constraint.
_MET = 1e-13
_CONSISTENT = 1e-7


@primitive
def _row(w: Work, place: int) -> Doubles:
    """`_STATE` has a working constraint's multiplier, and any other's value."""
    return w.tableau + place * w.tableau_width


@kernel
def _subtract_rows(w: Work, target: Doubles, factors: Doubles, rows: Doubles, count: int) -> None:
    """target -= the sum of factors[i] * row i."""
    width = w.tableau_width
    blocks = width & -(4 * _LINE)
    for j in range(0, blocks, 4 * _LINE):
        at, row = target + j, rows + j
        a, b = line_at(at), line_at(at + _LINE)
        c, d = line_at(at + 2 * _LINE), line_at(at + 3 * _LINE)
        for i in range(count):
            by = factors[i]
            a, b = less(a, by, line_at(row)), less(b, by, line_at(row + _LINE))
            c, d = less(c, by, line_at(row + 2 * _LINE)), less(d, by, line_at(row + 3 * _LINE))
            row = row + width
        put_line(at, a)
        put_line(at + _LINE, b)
        put_line(at + 2 * _LINE, c)
        put_line(at + 3 * _LINE, d)
    for j in range(blocks, width, _LINE):
        a = line_at(target + j)
        for i in range(count):
            a = less(a, factors[i], line_at(rows + (i * width + j)))
        put_line(target + j, a)


@primitive
def _subtract(target: Doubles, factor: float, row: Doubles, width: int) -> None:
    for j in range(width >> 3):
        at = _LINE * j
        put_line(target + at, less(line_at(target + at), factor, line_at(row + at)))


@primitive
def _scale(row: Doubles, factor: float, width: int) -> None:
    for j in range(width >> 3):
        put_line(row + _LINE * j, times(factor, line_at(row + _LINE * j)))


@kernel
def _list_columns(w: Work) -> int:
    """Their count, or 0 if the point in `value` meets them all."""
    count, violated = 0, False
    for i in range(w.size):
        w.tableau_columns[count] = i
        count += (w.lower[i] > -inf) | (w.upper[i] < inf)
        violated |= (w.value[i] < w.lower[i]) | (w.value[i] > w.upper[i])
    return count if violated else 0


@kernel
def _copy_columns(w: Work, columns: int) -> None:
    """Fill the state, the bounds, and M with K'."""
    n, width, M = w.n, w.tableau_width, _row(w, _M)
    state, lower, upper = _row(w, _STATE), _row(w, _LOWER), _row(w, _UPPER)
    fill(w.tableau, 0.0, (_M + n) * width)
    for c in range(columns):
        i = w.tableau_columns[c]
        state[c], lower[c], upper[c] = w.value[i], w.lower[i], w.upper[i]
        if i < n:
            M[i * width + c] = 1.0
        else:
            for j in range(n):
                M[j * width + c] = w.C[(i - n) * n + j]


@kernel
def _subtract_from_four(w: Work, first: int) -> None:
    """Take what M's rows above `first` contribute from the next four, reading each once."""
    n, width, M = w.n, w.tableau_width, _row(w, _M)
    for j in range(0, width, _LINE):
        at, above, by = M + (first * width + j), M + j, w.H_packed + first
        a, b = line_at(at), line_at(at + width)
        c, d = line_at(at + 2 * width), line_at(at + 3 * width)
        for i in range(first):
            line = line_at(above)
            a, b = less(a, by[0], line), less(b, by[1], line)
            c, d = less(c, by[2], line), less(d, by[3], line)
            above, by = above + width, by + (n - 1 - i)
        put_line(at, a)
        put_line(at + width, b)
        put_line(at + 2 * width, c)
        put_line(at + 3 * width, d)


@kernel
def _set_up(w: Work, columns: int) -> None:
    n, width = w.n, (columns + _LINE - 1) & -_LINE
    w.tableau_width = width
    _copy_columns(w, columns)
    M, weight, U_row = _row(w, _M), _row(w, _WEIGHT), w.H_packed
    for j in range(n):
        row, later_in_panel = M + j * width, (n - 1 - j) & 3
        if later_in_panel == 3:
            _subtract_from_four(w, j)
        _scale(row, U_row[0], width)
        for i in range(1, later_in_panel + 1):
            _subtract(row + i * width, U_row[i], row, width)
        for c in range(width):
            weight[c] += row[c] * row[c]
        U_row = U_row + (n - j)
    # A violation times its weight is a distance, in the measure that Q gives.
    for c in range(width):
        weight[c] = 1 / sqrt(weight[c]) if weight[c] > 0 else 0.0


@primitive
def _distance(w: Work, column: int) -> float:
    """How far the constraint is from being met. It is 0 for a working one."""
    value = _row(w, _STATE)[column]
    violation = max(_row(w, _LOWER)[column] - value, value - _row(w, _UPPER)[column])
    return violation * _row(w, _WEIGHT)[column]


@kernel
def _furthest(w: Work) -> int:
    """The column with the largest distance. It rides in that number's last bits."""
    best = 0
    for c in range(w.tableau_width):
        best = max(best, bits_of(_distance(w, c)) & ~_COLUMN_BITS | c)
    return best & _COLUMN_BITS


@primitive
def _add_to_pool(w: Work, column: int, products: Doubles) -> None:
    """The finish needs this column of M, negated in `second_spare`, and its `products`."""
    n, slot, pooled, i = w.n, w.pool_count, _row(w, _POOLED), w.tableau_columns[column] - w.n
    if i >= 0 and w.pool_slot[i] < 0 and slot < w.pool_capacity:
        w.pool_slot[i], pooled[slot], w.pool_count = slot, column, slot + 1
        for j in range(n):
            w.pool[slot * n + j] = -w.second_spare[j]
        for j in range(slot + 1):
            w.pool_products[slot * w.pool_capacity + j] = products[int(pooled[j])]


@kernel
def _append_row(w: Work, column: int) -> Doubles:
    """Below the working rows, how this column's multiplier lowers each entry of the state."""
    n, count, width = w.n, w.working_count, w.tableau_width
    M, tableau, row = _row(w, _M), _row(w, _M + n), _row(w, _M + n + count)
    for j in range(n):
        w.second_spare[j] = -M[j * width + column]
    fill(row, 0.0, width)
    _subtract_rows(w, row, w.second_spare, M, n)
    _add_to_pool(w, column, row)
    for k in range(count):
        w.second_spare[k] = row[w.working[k]]
    _subtract_rows(w, row, w.second_spare, tableau, count)
    for k in range(count):
        row[w.working[k]] = tableau[k * width + column]
    w.working[count] = column
    return row


@kernel
def _pivot(w: Work, k: int, sign: float) -> None:
    """On row k: a sign of 1 takes its constraint into the working set, and -1 takes it out."""
    width, column = w.tableau_width, w.working[k]
    tableau = _row(w, _M + w.n)
    row = tableau + k * width
    inverse = 1 / row[column]
    for i in range(w.working_count + 1):
        if i != k:
            other = tableau + i * width
            factor = other[column] * inverse
            _subtract(other, factor, row, width)
            other[column] = sign * factor
    _scale(row, inverse, width)
    row[column] = -inverse


@kernel
def _drop(w: Work, k: int) -> None:
    """Row k's multiplier is zero. The last working row and the appended one move up."""
    column, last, width = w.working[k], w.working_count - 1, w.tableau_width
    _pivot(w, k, -1.0)
    i = w.tableau_columns[column]
    _row(w, _STATE)[column] = w.lower[i] if w.side[i] == AT_LOWER else w.upper[i]
    w.side[i], _row(w, _WEIGHT)[column] = INACTIVE, _row(w, _SET_ASIDE)[column]
    for target, source in ((k, last), (last, last + 1)):
        w.working[target] = w.working[source]
        to, moved = _row(w, _M + w.n + target), _row(w, _M + w.n + source)
        for j in range(width >> 3):
            put_line(to + _LINE * j, line_at(moved + _LINE * j))
    w.working_count = last


@kernel
def _take_in(w: Work, column: int, allowance: float, last_step: int) -> bool:
    """Raise this column's multiplier until its constraint is met. False if that fails."""
    state, weight, i = _row(w, _STATE), _row(w, _WEIGHT)[column], w.tableau_columns[column]
    side = AT_LOWER if state[column] < w.lower[i] else AT_UPPER
    bound, multiplier = w.lower[i] if side == AT_LOWER else w.upper[i], 0.0
    row = _append_row(w, column)
    _row(w, _SET_ASIDE)[column], _row(w, _WEIGHT)[column] = weight, 0.0
    while True:
        if w.iterations >= last_step:
            return False
        w.iterations += 1
        independent = w.working_count < w.n and row[column] * weight * weight > _DEPENDENT
        violation = side * (state[column] - bound)
        if not independent and multiplier == 0 and violation * weight <= allowance:
            return True
        length, blocking = violation / row[column] if independent else inf, -1
        for k in range(w.working_count):
            other = w.working[k]
            # An equality has no side yet, so it never blocks.
            own = w.side[w.tableau_columns[other]]
            fall, room = own * side * row[other], max(own * state[other], 0.0)
            if room < length * fall:
                length, blocking = room / fall, k
        if not length < inf:
            return False
        _subtract(state, side * length, row, w.tableau_width)
        multiplier += side * length
        if blocking < 0:
            break
        _drop(w, blocking)
        row = row + -w.tableau_width
    _pivot(w, w.working_count, 1.0)
    w.working_count += 1
    state[column], w.side[i] = multiplier, INACTIVE if w.lower[i] == w.upper[i] else side
    return True


@kernel
def _iterate(w: Work, columns: int) -> bool:
    last_step = min(w.iterations + 2 * (w.n + columns), w.max_iter // 2)
    reach = _distance(w, _furthest(w))
    for c in range(columns):
        is_equality = _row(w, _LOWER)[c] == _row(w, _UPPER)[c]
        if is_equality and not _take_in(w, c, _CONSISTENT * reach, last_step):
            return False
    while True:
        chosen = _furthest(w)
        if not _distance(w, chosen) > _MET * reach:
            return True
        if not _take_in(w, chosen, _CONSISTENT * reach, last_step):
            return False


@kernel
def suits_dual_method(w: Work) -> bool:
    """It spends a step on each bound and equality, which the other stages take all at once."""
    bounded = 0
    for j in range(w.n):
        bounded += (w.lower[j] > -inf) | (w.upper[j] < inf)
    inequalities = w.rows - w.m
    few = _FEW_IF_ROUND if w.roundness >= tuning.LEAST_ROUNDNESS and not inequalities else _FEW
    worth_it = bounded + inequalities > 0 and bounded + w.m <= few + 2 * inequalities
    return worth_it and w.tableau_size > 0


@kernel
def find_sides(w: Work) -> bool:
    """Leave the sides and a start for the finish. False if Q is not definite, or it gives up."""
    n = w.n
    for i in range(w.size):
        w.side[i] = INACTIVE
    if not factor_regular(w):
        return False
    empty_pool(w)
    for j in range(n):
        w.value[j] = -w.p[j]
    solve_packed(w.H_packed, w.value, n)
    extend(w, w.value)
    columns = _list_columns(w)
    if columns:
        _set_up(w, columns)
        if not _iterate(w, columns):
            return False
    for i in range(w.size):
        w.value[i] = w.dual[i] = 0.0
        if w.lower[i] == w.upper[i]:
            w.side[i] = AT_UPPER
    return True
