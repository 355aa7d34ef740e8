"""How far `trial` is from optimal, to steer the finish. Each needs `multiply_with_terms` first.

Unlike the certificate's, these measures have a floor, so that noise in a zero moves no index.
"""

from math import inf

from lqpbench.layer.results.record import INACTIVE
from lqpbench.layer.sparse import tuning
from lqpbench.layer.sparse.workspace import Work
from lqpbench.native.lanes import Lane, larger, smaller, where
from lqpbench.native.language import kernel, primitive


@primitive
def own_cost(w: Work, j: int) -> Lane:
    return abs(w.p[j]) + w.curvature[j] * w.length[0]


@kernel
def measure_errors(w: Work) -> Lane:
    """The largest relative residual of the active set's equations; infinite for NaN."""
    n, overall, variables, rows, total = w.pattern.n, 0.0, 0.0, 0.0, 0.0
    for j in range(n):
        overall = larger(overall, where(w.side[j] == INACTIVE, w.terms[j], 0.0))
        total += w.terms[j]
    w.pull[0] = overall = larger(overall, tuning.LEAST_SIZE * w.unit[0] * w.length[0])
    for j in range(n):
        own = own_cost(w, j)
        floor = where(own > 0, smaller(overall, tuning.OWN_REACH * own), overall)
        w.error_weight[j] = weight = 1.0 / (w.terms[j] + floor + tuning.TINY)
        variables = larger(variables, where(w.side[j] == INACTIVE, abs(w.product[j]) * weight, 0.0))
    for i in range(n, w.pattern.size):
        size = w.terms[i] + w.length[0]
        w.error_weight[i] = weight = 1.0 / size
        miss = abs(w.product[i] - w.held_at[i]) * weight
        rows = larger(rows, where(w.side[i] == INACTIVE, 0.0, miss))
        total += size
    w.variable_error[0], w.row_error[0] = where(total < inf, variables, inf), rows
    return larger(w.variable_error[0], rows)


@kernel
def measure_margins(w: Work) -> Lane:
    """The relative slack if inactive, else the relative multiplier. Returns how many are wrong."""
    pattern, n, wrong = w.pattern, w.pattern.n, 0.0
    for i in range(pattern.size):
        side = w.side[i]
        if i < n:
            value = w.trial[i]
            terms, pressure = abs(value), -side * w.product[i] * w.error_weight[i]
        else:
            value, terms, reach = w.product[i], w.terms[i], 0.0
            for entry in range(pattern.row_start[i], pattern.row_start[i + 1]):
                reach = larger(reach, abs(w.values[entry]) * w.error_weight[pattern.column[entry]])
            pressure = side * w.trial[i] * reach
        below, above = value - w.lower[i], w.upper[i] - value
        slack = smaller(below, above) / (terms + w.length[0])
        margin = where(side == INACTIVE, slack, where(w.lower[i] == w.upper[i], inf, pressure))
        w.margin[i] = margin
        wrong += where(margin < -tuning.SIGNIFICANT, 1.0, 0.0)
    return wrong
