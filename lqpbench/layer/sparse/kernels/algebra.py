"""The KKT matrix: products with it, its LDL' factor, and solves.

With each row of K weighted, the matrix is quasi-definite,

    [ Q + weight + lift     C'                   ]
    [ C                     -(1 / weight + lift) ]

so any order of pivots will do. An infinite diagonal entry takes its row and column out, which lets
one pattern serve every active set.
"""

from math import inf

from lqpbench.layer.sparse import tuning
from lqpbench.layer.sparse.workspace import Work
from lqpbench.native.lanes import Lane, Mask, larger, where
from lqpbench.native.language import kernel, primitive
from lqpbench.native.structs import Integers, Lanes


@primitive
def fill(vector: Lanes, value: Lane, count: int) -> None:
    for i in range(count):
        vector[i] = value


@primitive
def copy(target: Lanes, source: Lanes, count: int) -> None:
    for i in range(count):
        target[i] = source[i]


@primitive
def largest(vector: Lanes, count: int) -> Lane:
    top = 0.0
    for i in range(count):
        top = larger(top, abs(vector[i]))
    return top


@kernel
def multiply(w: Work, point: Lanes) -> None:
    """product = (Qx + p + C'y, Cx)."""
    pattern, product = w.pattern, w.product
    for j in range(pattern.n):
        product[j] = w.curvature[j] * point[j] + w.p[j]
    fill(product + pattern.n, 0.0, pattern.size - pattern.n)
    for i in range(pattern.size):
        total, own = product[i], point[i]
        for entry in range(pattern.row_start[i], pattern.row_start[i + 1]):
            j, value = pattern.column[entry], w.values[entry]
            total += value * point[j]
            product[j] += value * own
        product[i] = total


@kernel
def multiply_with_terms(w: Work, point: Lanes) -> None:
    """`multiply`, and the same sums over magnitudes in `terms`."""
    pattern, product, terms = w.pattern, w.product, w.terms
    for j in range(pattern.n):
        term = w.curvature[j] * point[j]
        product[j], terms[j] = term + w.p[j], abs(term) + abs(w.p[j])
    for i in range(pattern.n, pattern.size):
        product[i] = terms[i] = 0.0
    for i in range(pattern.size):
        total, magnitude, own = product[i], terms[i], point[i]
        for entry in range(pattern.row_start[i], pattern.row_start[i + 1]):
            j, value = pattern.column[entry], w.values[entry]
            across, down = value * point[j], value * own
            total, magnitude = total + across, magnitude + abs(across)
            product[j] += down
            terms[j] += abs(down)
        product[i], terms[i] = total, magnitude


@kernel
def multiply_quadratic(w: Work, x: Lanes, out: Lanes) -> None:
    pattern = w.pattern
    for j in range(pattern.n):
        out[j] = w.curvature[j] * x[j]
    for i in range(pattern.n):
        for entry in range(pattern.row_start[i], pattern.row_start[i + 1]):
            out[i] += w.values[entry] * x[pattern.column[entry]]
            out[pattern.column[entry]] += w.values[entry] * x[i]


@primitive
def _update_by_four(w: Work, first: int, sums: Lanes, rows: Integers) -> Lane:
    """Subtract four columns with the same rows at once. Returns what they take from the pivot."""
    pattern = w.pattern
    column, place = pattern.update_column[first], pattern.update_place[first]
    one, two = w.factor + place, w.factor + pattern.update_place[first + 1]
    three = w.factor + pattern.update_place[first + 2]
    four = w.factor + pattern.update_place[first + 3]
    a, b = one[0] * w.inverse_pivot[column], two[0] * w.inverse_pivot[column + 1]
    c, d = three[0] * w.inverse_pivot[column + 2], four[0] * w.inverse_pivot[column + 3]
    for i in range(1, pattern.factor_start[column + 1] - place):
        sums[rows[place + i]] -= (a * one[i] + b * two[i]) + (c * three[i] + d * four[i])
    a, b, c, d = a * one[0], b * two[0], c * three[0], d * four[0]
    sums[pattern.size] += (abs(a) + abs(b)) + (abs(c) + abs(d))
    return (a + b) + (c + d)


@kernel
def factor(w: Work) -> Mask:
    """Left-looking. Returns where a pivot was lost in rounding, or had the wrong sign."""
    pattern, sums, rows, mended = w.pattern, w.accumulator, w.pattern.factor_row, False
    for k in range(pattern.size):
        i = pattern.order[k]
        if i < pattern.n:
            sign, pivot = 1.0, w.curvature[i] + w.weight[i] + w.lift[i]
        else:
            sign, pivot = -1.0, where(w.weight[i] > 0, -w.compliance[i] - w.lift[i], -inf)
        for seed in range(pattern.seed_start[k], pattern.seed_start[k + 1]):
            sums[pattern.seed_row[seed]] = w.values[pattern.seed_entry[seed]]
        update, sums[pattern.size] = pattern.update_start[k], 0.0
        while update < pattern.update_start[k + 1]:
            if pattern.fourfold[update]:
                pivot -= _update_by_four(w, update, sums, rows)
                update += 4
                continue
            column, place = pattern.update_column[update], pattern.update_place[update]
            ratio = w.factor[place] * w.inverse_pivot[column]
            for below in range(place + 1, pattern.factor_start[column + 1]):
                sums[rows[below]] -= ratio * w.factor[below]
            pivot -= ratio * w.factor[place]
            sums[pattern.size] += abs(ratio * w.factor[place])
            update += 1
        for place in range(pattern.factor_start[k], pattern.factor_start[k + 1]):
            w.factor[place], sums[rows[place]] = sums[rows[place]], 0.0
        noise = tuning.PIVOT_NOISE * sums[pattern.size]
        lost = sign * pivot <= noise
        mended |= lost
        w.inverse_pivot[k] = 1.0 / where(lost, sign * (abs(pivot) + noise + tuning.TINY), pivot)
    return mended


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
