"""Mehrotra's interior-point method. Its job is to find the active set.

A barrier with sign s has slack = s (limit - Kx) and adds s * multiplier to its row's dual. The
Newton systems are regularised but their residuals are not, which makes it a proximal method.
"""

from math import inf

from lqpbench.layer.results.record import AT_LOWER, AT_UPPER, INACTIVE
from lqpbench.layer.sparse import tuning
from lqpbench.layer.sparse.kernels.algebra import fill, largest, multiply
from lqpbench.layer.sparse.kernels.ldl import factor, regularise, solve
from lqpbench.layer.sparse.kernels.scaling import set_sizes
from lqpbench.layer.sparse.workspace import Work
from lqpbench.native.lanes import Lane, Mask, any_of, larger, root, smaller, where
from lqpbench.native.language import kernel, primitive


@kernel
def _list_barriers(w: Work) -> None:
    count = 0
    for i in range(w.pattern.size):
        for sign in (AT_LOWER, AT_UPPER):
            limit = w.upper[i] if sign > 0 else w.lower[i]
            present = (abs(limit) < inf) & (w.lower[i] < w.upper[i])
            if any_of(present):
                w.barrier_row[count], w.barrier_sign[count] = i, sign
                w.barrier_limit[count] = where(present, limit, 0.0)
                w.absent[count] = where(present, 0.0, 1.0)
                count += 1
    w.barriers = count


@primitive
def _value(w: Work, i: int) -> Lane:
    """Row i of Kx, after `multiply`."""
    return w.point[i] if i < w.pattern.n else w.product[i]


@kernel
def factor_weighted(w: Work) -> None:
    """From the barriers' weights. Equalities are held."""
    for i in range(w.pattern.size):
        weight = w.weight[i] = where(w.lower[i] == w.upper[i], inf, w.weight[i])
        if i >= w.pattern.n:
            w.compliance[i] = where(weight > 0, 1.0 / weight, 0.0)
    factor(w)


@kernel
def _first_point(w: Work) -> None:
    """Minimise the objective plus a pull of each limited row towards its value nearest to 0."""
    n, size = w.pattern.n, w.pattern.size
    for i in range(size):
        w.weight[i] = where((w.lower[i] > -inf) | (w.upper[i] < inf), w.unit[0], 0.0)
        w.motion[i] = smaller(larger(0.0, w.lower[i]), w.upper[i])
        w.point[i] = w.motion[i] if i < n else 0.0
    regularise(w, tuning.INTERIOR_LIFT, True)
    factor_weighted(w)
    multiply(w, w.point)
    for i in range(size):
        w.step[i] = -w.product[i] if i < n else w.motion[i] - w.product[i]
    solve(w, w.step)
    for i in range(size):
        w.point[i] += w.step[i] if i < n else where(w.weight[i] == inf, w.step[i], 0.0)


@kernel
def start_interior(w: Work) -> None:
    """A point at which every barrier has the same slack * multiplier."""
    n = w.pattern.n
    _list_barriers(w)
    _first_point(w)
    multiply(w, w.point)
    violation, slope = 0.0, 0.0
    measure_sizes(w)
    for k in range(w.barriers):
        w.slack[k] = w.barrier_sign[k] * (w.barrier_limit[k] - _value(w, w.barrier_row[k]))
        violation = larger(violation, (w.absent[k] - 1.0) * w.slack[k])
    for j in range(n):
        slope = larger(slope, where(w.weight[j] < inf, abs(w.product[j]), 0.0))
    least = larger(
        tuning.FIRST_SLACK * violation,
        tuning.FIRST_SLACK * larger(w.primal_size[0], w.first_size[0]),
    )
    gap = least * larger(tuning.FIRST_MULTIPLIER * slope, w.dual_size[0])
    for k in range(w.barriers):
        w.slack[k] = larger(least, w.slack[k])
        w.multiplier[k] = (1.0 - w.absent[k]) * gap / w.slack[k]
        w.lead[k] = 0.0
        if w.barrier_row[k] >= n:
            w.point[w.barrier_row[k]] += w.barrier_sign[k] * w.multiplier[k]
    w.shortfall[0] = w.gap[0] = 1.0 if w.barriers else 0.0
    w.undecided[0] = 1.0


@kernel
def weigh(w: Work) -> Lane:
    """Set the weights and the barriers' errors, and return the sum of slack * multiplier."""
    total = 0.0
    fill(w.weight, 0.0, w.pattern.size)
    for k in range(w.barriers):
        i, slack, multiplier = w.barrier_row[k], w.slack[k], w.multiplier[k]
        w.slack_error[k] = w.barrier_sign[k] * (w.barrier_limit[k] - _value(w, i)) - slack
        w.inverse_product[k] = inverse = 1.0 / (slack * multiplier + w.absent[k])
        w.weight[i] += multiplier * multiplier * inverse
        w.multiplier_step[k] = 0.0
        total += slack * multiplier
    return total


@kernel
def newton_direction(w: Work) -> None:
    """Aim each slack * multiplier at the value in `multiplier_step`, and put the step there."""
    n, size, step, motion = w.pattern.n, w.pattern.size, w.step, w.motion
    fill(motion, 0.0, size)
    for k in range(w.barriers):
        aim = w.multiplier_step[k] - w.multiplier[k] * w.slack_error[k]
        motion[w.barrier_row[k]] += w.barrier_sign[k] * aim * w.multiplier[k] * w.inverse_product[k]
    for j in range(n):
        step[j] = -w.product[j] - motion[j]
    for i in range(n, size):
        free = (w.point[i] - motion[i]) * w.compliance[i]
        step[i] = motion[i] = where(w.weight[i] == inf, w.upper[i] - w.product[i], free)
    solve(w, step)
    primal, dual = 0.0, 0.0
    for k in range(w.barriers):
        i, slack, multiplier = w.barrier_row[k], w.slack[k], w.multiplier[k]
        moved = step[i] if i < n else motion[i] + w.compliance[i] * step[i]
        w.slack_step[k] = slack_step = w.slack_error[k] - w.barrier_sign[k] * moved
        inverse_slack = multiplier * w.inverse_product[k]
        change = (w.multiplier_step[k] - multiplier * slack_step) * inverse_slack - multiplier
        w.multiplier_step[k] = change
        primal = larger(primal, -slack_step * inverse_slack)
        dual = larger(dual, -change * slack * w.inverse_product[k])
    w.primal_strain[0], w.dual_strain[0] = primal, dual


@kernel
def _aim_corrector(w: Work, total: Lane, count: Lane, length: Lane) -> None:
    """Aim lower the further the predictor got, and make up for its second-order error."""
    predicted = 0.0
    for k in range(w.barriers):
        slack = w.slack[k] + length * w.slack_step[k]
        predicted += slack * (w.multiplier[k] + length * w.multiplier_step[k])
    share = smaller(1.0, predicted / total)
    weight = smaller(1.0, length * tuning.CORRECTOR_TRUST)
    aim = share * share * share * total / count
    for k in range(w.barriers):
        w.multiplier_step[k] = aim - w.slack_step[k] * w.multiplier_step[k] * weight


@kernel
def advance(w: Work, length: Lane, dual_length: Lane, going: Mask) -> Lane:
    """Returns the new sum of slack * multiplier."""
    total, undecided = 0.0, 0.0
    for i in range(w.pattern.size):
        w.point[i] += where(going, (length if i < w.pattern.n else dual_length) * w.step[i], 0.0)
    for k in range(w.barriers):
        slack, multiplier, inverse = w.slack[k], w.multiplier[k], w.inverse_product[k]
        w.slack[k] += where(going, length * w.slack_step[k], 0.0)
        w.multiplier[k] += where(going, dual_length * w.multiplier_step[k], 0.0)
        total += w.slack[k] * w.multiplier[k]
        # Of an active barrier's pair the slack falls and the multiplier stays, and the reverse.
        lead = (w.slack_step[k] * multiplier - w.multiplier_step[k] * slack) * inverse
        w.lead[k] = lead
        undecided += where((abs(lead) < tuning.DECIDED) & (w.absent[k] == 0), 1.0, 0.0)
    w.undecided[0] = where(going, undecided, w.undecided[0])
    return total


@kernel
def measure_sizes(w: Work) -> None:
    """Multipliers may far outgrow the costs, and with a definite Q the rows' lift can follow."""
    n, total, least = w.pattern.n, 0.0, inf
    for j in range(n):
        least = smaller(least, w.curvature[j])
        total += w.point[j] * w.point[j]
    set_sizes(w, larger(root(total / n), tuning.LEAST_PRIMAL_SIZE * w.first_size[0]))
    growth = largest(w.point + n, w.pattern.size - n) / w.dual_size[0]
    w.dual_growth[0] = larger(1.0, smaller(tuning.MOST_DUAL_GROWTH * least / w.unit[0], growth))


@kernel
def interior_step(w: Work, going: Mask) -> None:
    count = tuning.TINY
    for k in range(w.barriers):
        count += 1.0 - w.absent[k]
    multiply(w, w.point)
    total = weigh(w) + tuning.TINY
    regularise(w, tuning.INTERIOR_LIFT, True)
    factor_weighted(w)
    newton_direction(w)
    _aim_corrector(w, total, count, 1.0 / larger(larger(1.0, w.primal_strain[0]), w.dual_strain[0]))
    newton_direction(w)
    caution = 1.0 + smaller(tuning.MOST_CAUTION, larger(tuning.LEAST_CAUTION, w.gap[0]))
    primal = 1.0 / larger(1.0, caution * w.primal_strain[0])
    dual = 1.0 / larger(1.0, caution * w.dual_strain[0])
    total = advance(w, primal, dual, going)
    measure_sizes(w)
    w.gap[0] = total / (count * w.primal_size[0] * w.dual_size[0])
    w.shortfall[0] *= where(going, 1.0 - smaller(primal, dual), 1.0)
    w.factor_is_stale = True
    w.iterations[0] += where(going, 1.0, 0.0)


@kernel
def guess_sides(w: Work, changing: Mask) -> None:
    """Take as active each barrier whose slack fell faster than its multiplier in the last step."""
    for i in range(w.pattern.size):
        w.side[i] = where(changing, where(w.lower[i] == w.upper[i], AT_UPPER, INACTIVE), w.side[i])
        w.first_slack[i], w.first_multiplier[i] = inf, 0.0
    for k in range(w.barriers):
        i = w.barrier_row[k]
        active = changing & (w.absent[k] == 0) & (w.lead[k] < 0)
        w.first_slack[i] = smaller(w.first_slack[i], where(w.absent[k] == 0, w.slack[k], inf))
        w.first_multiplier[i] = larger(w.first_multiplier[i], w.multiplier[k])
        w.side[i] = where(active, w.barrier_sign[k], w.side[i])
