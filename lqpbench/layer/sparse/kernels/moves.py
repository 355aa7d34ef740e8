"""Changing the active set after a solve on it."""

from math import inf

from lqpbench.layer.results.record import AT_LOWER, AT_UPPER, INACTIVE
from lqpbench.layer.sparse import tuning
from lqpbench.layer.sparse.kernels.algebra import fill, largest
from lqpbench.layer.sparse.workspace import Work
from lqpbench.native.lanes import Lane, Mask, any_of, smaller, where
from lqpbench.native.language import kernel, primitive


@primitive
def _value(w: Work, i: int) -> Lane:
    return w.trial[i] if i < w.pattern.n else w.product[i]


@primitive
def _multiplier(w: Work, i: int) -> Lane:
    """Positive if it has the sign that its side calls for."""
    return w.side[i] * (-w.product[i] if i < w.pattern.n else w.trial[i])


@kernel
def time_wrong_indices(w: Work, from_interior: bool) -> None:
    """On the way from an interior point to `trial`, when does each slack or multiplier reach zero?

    A time is the way gone over the way left. Without an interior point, all are at time 0.
    """
    for i in range(w.pattern.size):
        time = 0.0
        if from_interior:
            value, inactive = _value(w, i), w.side[i] == INACTIVE
            now = where(
                inactive, smaller(value - w.lower[i], w.upper[i] - value), _multiplier(w, i)
            )
            before = where(inactive, w.first_slack[i], w.first_multiplier[i])
            time = -before / now
        w.time[i] = where(w.margin[i] < -tuning.SIGNIFICANT, time, inf)


@kernel
def time_drift(w: Work, conflicting: Mask) -> Mask:
    """Where dependent rows disagree, refinement would move their multipliers on for ever. Time
    those that it takes to zero, and return where there are any: elsewhere the conflict is real."""
    pattern, n, drift, found = w.pattern, w.pattern.n, w.step, False
    # The rows' drift is refinement's last step.
    noise = tuning.DRIFT * largest(drift + n, pattern.size - n)
    fill(drift, 0.0, n)
    for i in range(n, pattern.size):
        for entry in range(pattern.row_start[i], pattern.row_start[i + 1]):
            drift[pattern.column[entry]] -= w.values[entry] * drift[i]
    for i in range(pattern.size):
        found |= (-w.side[i] * drift[i] > noise) & (w.lower[i] < w.upper[i])
    found &= conflicting
    for i in range(pattern.size if any_of(found) else 0):
        fall = -w.side[i] * drift[i]
        time = where((fall > noise) & (w.lower[i] < w.upper[i]), _multiplier(w, i) / fall, inf)
        w.time[i] = where(found, time, w.time[i])
    return found


@kernel
def move_earliest(w: Work, going: Mask, spread: Lane) -> None:
    """The first indices to go wrong are the cause, and the later ones only follow from them."""
    earliest = inf
    for i in range(w.pattern.size):
        earliest = smaller(earliest, w.time[i])
    latest = where(going & (earliest < inf), earliest + spread * earliest, -inf)
    for i in range(w.pattern.size):
        value = _value(w, i)
        nearer = where(value - w.lower[i] < w.upper[i] - value, AT_LOWER, AT_UPPER)
        moved = where(w.side[i] == INACTIVE, nearer, INACTIVE)
        w.side[i] = where(w.time[i] <= latest, moved, w.side[i])
