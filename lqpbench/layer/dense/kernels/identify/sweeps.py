"""A first guess at the active set, for problems with only bounds and equalities.

Each sweep minimises the augmented Lagrangian over one variable at a time, then updates the
multipliers: ADMM with one block a variable. It needs no factorisation, and it is quick unless Q is
ill-conditioned. Eight variables at a time move in one vector, and only those that moved then read
their rows of Q, from a copy in float32.
"""

from lqpbench.layer.dense.kernels.algebra.vectors import copy, dot, fill, largest
from lqpbench.layer.dense.workspace import Work
from lqpbench.layer.engines import tuning
from lqpbench.layer.results.record import AT_LOWER, AT_UPPER, INACTIVE
from lqpbench.native.language import kernel, primitive
from lqpbench.native.lines import (
    clip,
    less,
    line_at,
    narrow_block,
    product,
    put_line,
    substitute_within,
    total,
    widened_line,
)
from lqpbench.native.structs import Doubles

_MOST_SWEEPS = 40
_RELAXATION = 1.15
_PENALTY = 2.0
_PENALTY_DRIFT = 0.25  # the share by which it may be out of date
_SMALLEST_FREE_SHARE = 0.05
_SETTLED = 0.03  # the largest move of a sweep, as a share of the largest variable
_CHEAP_FINISH = 16  # up to this size, a wrong guess costs less than making sure
_NEGLIGIBLE = 1e-9  # an entry of Q that float32 would lose beside the diagonal
_LINE = 8
# The rows of `w.sweep_rows`, padded with zeros. `_COUPLING` begins eight that say how a variable's
# move changes the later moves in its line, and `_C` one for each equality.
_X, _LOWER, _UPPER, _SLOPE, _LENGTH, _MOVE, _COUPLING = range(7)
_C = _COUPLING + _LINE


@primitive
def _width(w: Work) -> int:
    return (w.n + 15) & -16


@primitive
def _row(w: Work, place: int) -> Doubles:
    return w.sweep_rows + place * _width(w)


@kernel
def _find_band(w: Work) -> None:
    """Note where the entries that matter begin and end, in each eight rows."""
    n = w.n
    for first in range(0, n, _LINE):
        start, end = first, first
        for i in range(first, min(first + _LINE, n)):
            row, left, right = w.rounded_Q + i * _width(w), 0, n
            while left < start and abs(row[left]) < _NEGLIGIBLE:
                left += 1
            while right > end and abs(row[right - 1]) < _NEGLIGIBLE:
                right -= 1
            start, end = left, right
        w.band[first >> 2], w.band[(first >> 2) + 1] = start & -_LINE, end


@kernel
def _round_quadratic(w: Work) -> None:
    n, width, target = w.n, _width(w), w.rounded_Q
    whole = n & -_LINE
    for i in range(n):
        for j in range(width - 16, width):
            target[i * width + j] = 0.0
    for i in range(0, whole, _LINE):
        for j in range(i, whole, _LINE):
            block = w.Q + (i * n + j)
            narrow_block(target + (i * width + j), target + (j * width + i), width, block, n)
    # On the diagonal that left the transpose, and w.Q's lower triangle may hold anything.
    for j in range(n):
        for i in range(j & -_LINE if j < whole else 0, j + 1):
            target[i * width + j] = target[j * width + i] = w.Q[i * n + j]
    _find_band(w)
    w.has_rounded_Q = True


@primitive
def _follow_moves(w: Work, first: int) -> None:
    """Bring the slope, Qx + p, up to date with the moves of the line that begins at `first`."""
    width, moves, slope, count = _width(w), _row(w, _MOVE), _row(w, _SLOPE), 0
    starts, falls = w.spare_indices, w.spare_block
    for j in range(first, min(first + _LINE, w.n)):
        starts[count], falls[count] = j - first, -moves[j]
        count += moves[j] != 0
    start, end = w.band[first >> 2], w.band[(first >> 2) + 1]
    rows, done = w.rounded_Q + first * width, 0
    while done + 4 <= count:
        a, b = rows + starts[done] * width, rows + starts[done + 1] * width
        c, d = rows + starts[done + 2] * width, rows + starts[done + 3] * width
        s, t, u, v = falls[done], falls[done + 1], falls[done + 2], falls[done + 3]
        for j in range(start, end, _LINE):
            line = less(less(line_at(slope + j), s, widened_line(a + j)), t, widened_line(b + j))
            put_line(slope + j, less(less(line, u, widened_line(c + j)), v, widened_line(d + j)))
        done += 4
    for k in range(done, count):
        a, s = rows + starts[k] * width, falls[k]
        for j in range(start, end, _LINE):
            put_line(slope + j, less(line_at(slope + j), s, widened_line(a + j)))


@kernel
def _set_up(w: Work) -> None:
    n = w.n
    fill(w.sweep_rows, 0.0, (_C + w.m) * _width(w))
    for place, source in ((_X, w.value), (_MOVE, w.value), (_LOWER, w.lower), (_UPPER, w.upper)):
        copy(_row(w, place), source, n)
    copy(_row(w, _SLOPE), w.p, n)
    for i in range(w.m):
        copy(_row(w, _C + i), w.C + i * n, n)
        w.penalty[i] = 0.0
    if not w.has_rounded_Q:
        _round_quadratic(w)
    for first in range(0, n, _LINE):
        _follow_moves(w, first)


@kernel
def _weigh_equalities(w: Work) -> bool:
    """By the variables that are free to meet them. False if the old weights will do."""
    changed = False
    for i in range(w.m):
        row, free = w.C + i * w.n, 0.0
        for j in range(w.n):
            free += row[j] * row[j] * (1.0 if w.side[j] == INACTIVE else _SMALLEST_FREE_SHARE)
        if free > 0 and abs(w.penalty[i] * free - _PENALTY) > _PENALTY_DRIFT * _PENALTY:
            w.penalty[i], changed = _PENALTY / free, True
    return changed


@kernel
def _set_step_lengths(w: Work) -> None:
    n, width, lengths, coupling = w.n, _width(w), _row(w, _LENGTH), _row(w, _COUPLING)
    for j in range(n):
        lengths[j] = w.root_diagonal[j] * w.root_diagonal[j]
    for i in range(w.m):
        row, penalty = _row(w, _C + i), w.penalty[i]
        for j in range(n):
            lengths[j] += penalty * row[j] * row[j]
    for j in range(n):
        lengths[j] = _RELAXATION / lengths[j]
    later = w.spare_block
    fill(later, 0.0, _LINE)
    fill(later + _LINE, 1.0, _LINE)
    for first in range(0, n, _LINE):
        length = line_at(lengths + first)
        for j in range(first, min(first + _LINE, n)):
            curvature = widened_line(w.rounded_Q + (j * width + first))
            for i in range(w.m):
                row = _row(w, _C + i)
                curvature = less(curvature, -w.penalty[i] * row[j], line_at(row + first))
            after_j = line_at(later + (_LINE - 1 + first - j))
            put_line(coupling + j * _LINE, product(product(curvature, length), after_j))


@kernel
def _sweep(w: Work) -> None:
    n, x, multipliers = w.n, _row(w, _X), w.dual + w.n
    for i in range(w.m):
        multipliers[i] += w.penalty[i] * (dot(_row(w, _C + i), x, _width(w)) - w.upper[n + i])
    for first in range(0, n, _LINE):
        old, slope = line_at(x + first), line_at(_row(w, _SLOPE) + first)
        lower, upper = line_at(_row(w, _LOWER) + first), line_at(_row(w, _UPPER) + first)
        for i in range(w.m):
            slope = less(slope, -multipliers[i], line_at(_row(w, _C + i) + first))
        # A fall is a move, negated.
        fall = product(slope, line_at(_row(w, _LENGTH) + first))
        coupling = _row(w, _COUPLING) + first * _LINE
        fall = substitute_within(fall, less(old, 1.0, upper), less(old, 1.0, lower), coupling)
        new = clip(less(old, 1.0, fall), lower, upper)
        move = less(new, 1.0, old)
        put_line(x + first, new)
        put_line(_row(w, _MOVE) + first, move)
        for i in range(w.m):
            multipliers[i] += w.penalty[i] * total(product(move, line_at(_row(w, _C + i) + first)))
        _follow_moves(w, first)


@primitive
def _note_sides(w: Work) -> int:
    """Returns how many changed."""
    x, lower, upper, sides, changes = _row(w, _X), w.lower, w.upper, w.side, 0
    for j in range(w.n):
        below = AT_LOWER if x[j] <= lower[j] else INACTIVE
        side = AT_UPPER if x[j] >= upper[j] else below
        changes += side != sides[j]
        sides[j] = side
    return changes


@kernel
def sweep_until_settled(w: Work) -> bool:
    """Improve x, the equality duals and the sides. False if they do not settle."""
    n, width = w.n, _width(w)
    if w.roundness < tuning.LEAST_ROUNDNESS:
        return False
    for j in range(n):
        if w.root_diagonal[j] == 0:
            return False
    _set_up(w)
    calm, changes = 0, 0
    for sweep in range(min(_MOST_SWEEPS, w.max_iter // 2)):
        w.iterations += 1
        if (calm == 0 and _weigh_equalities(w)) or sweep == 0:
            _set_step_lengths(w)
        _sweep(w)
        changes = _note_sides(w)
        calm = 0 if changes else calm + 1
        enough = calm > (n > _CHEAP_FINISH)
        if enough and largest(_row(w, _MOVE), width) <= _SETTLED * largest(_row(w, _X), width):
            break
    copy(w.value, _row(w, _X), n)
    return changes <= 1
