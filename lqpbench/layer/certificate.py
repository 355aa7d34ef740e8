"""What SOLVED, INFEASIBLE and UNBOUNDED mean, entry by entry. Every route answers to these.

Each formula compares an entry with its own terms, so a change of units leaves it alone, and it
may be applied to the caller's data or to any scaling of them. None has an absolute floor: a route
sets to zero what is only the noise of its own arithmetic, and is then measured like any other.

The functions use only arithmetic and `abs`, and do not call each other, so that one body serves
tensors, scalar kernels and vector lanes. Limits must be finite.
"""

ROUNDING = 2.0**-46  # of a sum's terms: what float64 loses in forming the sum, and in solving
CANCELLED = 1e-13  # a sum that a proof needs to be zero may keep this share of its terms
FLAT = 4e-15  # the share of its terms below which float64 cannot tell a curvature from none
TINY = 1e-290  # keeps 0 / 0 at 0


def row_residual(violation: float, limit: float, value: float, terms: float) -> float:
    """The primal residual of one row or bound. SOLVED needs it at most `tol`; it may be negative.

    Args:
        violation: how far `value` lies beyond `limit`, or from it if the row has a multiplier.
        limit: the entry of b, h, lb or ub.
        value: row . z, or z_j for a bound, before z is rounded to the inputs' dtype.
        terms: the sum of |row_j z_j|, or |z_j| for a bound.
    """
    return (violation - ROUNDING * terms) / (abs(limit) + abs(value) + TINY)


def stationarity_residual(gradient: float, cost: float, curvature: float, terms: float) -> float:
    """The dual residual of one variable. SOLVED needs it at most `tol`; it may be negative.

    Args:
        gradient: (Qz + p + A'y + G'y + box_dual)_j, with multipliers of the wrong sign at zero.
        cost: p_j.
        curvature: (Qz)_j.
        terms: (|Q||z| + |p| + |A|'|y| + |G|'|y|)_j, or anything less.
    """
    return (abs(gradient) - ROUNDING * terms) / (abs(cost) + abs(curvature) + TINY)


def cancellation_allowance(terms: float) -> float:
    """How large a sum may be and still count as zero in a proof.

    The sum is (C'y)_j for a mix y of the rows C, or row . d for a ray d. `terms` is the sum of its
    terms' magnitudes.
    """
    return CANCELLED * terms


def gap_allowance(tol: float, terms: float) -> float:
    """What a proof's gap must exceed. `tol` is `Settings.conflict_tolerance`.

    INFEASIBLE: a mix y of rows and bounds cancels in every column, and y_i > 0 only on an upper
    limit and y_i < 0 only on a lower. The gap is -sum(y_i limit_i), and `terms` sum|y_i limit_i|.

    UNBOUNDED: no constraint blocks a flat ray d. The gap is -p . d, and `terms` sum|p_j d_j|.
    """
    return (tol + ROUNDING) * terms


def curvature_allowance(length: float) -> float:
    """The most that d'Qd may be along a flat ray d. `length` is sum(sqrt(Q_jj) |d_j|)."""
    return FLAT * length * length
