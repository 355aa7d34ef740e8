"""Whether an answer is right, entry by entry, in long doubles and without the layer's code."""

import numpy as np

from lqpbench import Status

SHARE = 1e-6  # of a row's limit and value, or of a variable's cost and curvature
# Of a sum's terms: what rounding z and the duals to the dtype costs, and the data's own rounding.
ROUNDING = {"float32": 1e-6, "float64": 1e-13}
CONFLICT = 1e-7  # of a row's terms, if the layer says that dependent constraints conflict
ACCURACY = {"float32": 1e-4, "float64": 1e-6}  # of a known z or optimum


def fault(case, solution):
    """What is wrong with the solution, or None. MAX_ITER claims nothing."""
    status = Status(solution.status.item())
    if status not in (case.status, Status.MAX_ITER):
        return f"{status.name} instead of {case.status.name}"
    if status != Status.SOLVED:
        return None
    dtype = case.arrays["p"].dtype.name
    data = {name: array.astype(np.longdouble) for name, array in case.arrays.items()}
    parts = (solution.z, solution.box_dual, solution.eq_dual, solution.ineq_dual)
    z, *duals = (part.detach().numpy().astype(np.longdouble) for part in parts)
    rounding = ROUNDING[dtype]
    if max(solution.primal_residual, solution.dual_residual) > 1e-13:
        rounding = max(rounding, CONFLICT * bool(solution.degenerate))
    if not np.isfinite(np.concatenate([z, *duals])).all():
        return "not finite"
    if broken := _broken_condition(data, z, *duals, rounding):
        return broken
    if case.z is not None:
        error = np.abs(z * case.units - case.z) - 4 * np.spacing(case.z.astype(dtype))
        if error.max() > ACCURACY[dtype] + 1e-12 * np.abs(case.z).max():
            return "z differs from the known one"
    if case.optimum is not None:
        value = (z @ data["Q"] @ z / 2 + data["p"] @ z) / case.cost
        if abs(value - case.optimum) > ACCURACY[dtype] * (1 + abs(case.optimum)):
            return "the objective differs from the known one"
    return None


def _broken_condition(data, z, box_dual, eq_dual, ineq_dual, rounding):
    lb, ub = data.get("lb", -np.inf), data.get("ub", np.inf)
    if ((z < lb) | (z > ub)).any():
        return "z is out of bounds"
    if ((box_dual < 0) & (z != lb)).any() or ((box_dual > 0) & (z != ub)).any():
        return "a bound that is not met has a multiplier"
    if (ineq_dual < 0).any():
        return "a multiplier is negative"
    curvature = data["Q"] @ z
    gradient = curvature + data["p"] + box_dual
    terms = np.abs(data["Q"]) @ np.abs(z) + np.abs(data["p"])
    for matrix, limits, dual in (("A", "b", eq_dual), ("G", "h", ineq_dual)):
        if matrix in data:
            finite = np.isfinite(data[limits])
            rows, limit, dual = data[matrix][finite], data[limits][finite], dual[finite]
            value = rows @ z
            miss = np.where((dual != 0) | (matrix == "A"), np.abs(value - limit), value - limit)
            own = np.abs(limit) + np.abs(value)
            if (miss > SHARE * own + rounding * (np.abs(rows) @ np.abs(z))).any():
                return f"a row of {matrix} is missed"
            gradient, terms = gradient + dual @ rows, terms + np.abs(dual) @ np.abs(rows)
    own = np.abs(data["p"]) + np.abs(curvature)
    return (
        "z is not stationary" if (np.abs(gradient) > SHARE * own + rounding * terms).any() else None
    )
