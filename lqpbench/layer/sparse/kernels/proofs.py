"""A proof of infeasibility from the multipliers, which grow along it."""

from math import inf

from lqpbench.layer import certificate
from lqpbench.layer.sparse import tuning
from lqpbench.layer.sparse.kernels.algebra import fill, largest
from lqpbench.layer.sparse.workspace import Work
from lqpbench.native.lanes import Mask, in_lanes, where
from lqpbench.native.language import kernel
from lqpbench.native.structs import Lanes

_cancellation_allowance = in_lanes(certificate.cancellation_allowance)
_gap_allowance = in_lanes(certificate.gap_allowance)


@kernel
def proves_infeasible(w: Work, point: Lanes, tol: float) -> Mask:
    """Farkas: a mix y of the rows for which y'Cx exceeds y'limit everywhere in the box."""
    pattern, n, slope, terms = w.pattern, w.pattern.n, w.product, w.terms
    noise = tuning.PROOF_NOISE * largest(point + n, pattern.size - n)
    gap, size, leaks = 0.0, 0.0, False
    fill(slope, 0.0, n)
    fill(terms, 0.0, n)
    for i in range(n, pattern.size):
        limit = where(point[i] > 0, w.upper[i], w.lower[i])
        counted = (abs(limit) < inf) & (abs(point[i]) > noise)
        mix, share = where(counted, point[i], 0.0), where(counted, point[i] * limit, 0.0)
        gap, size = gap - share, size + abs(share)
        for entry in range(pattern.row_start[i], pattern.row_start[i + 1]):
            slope[pattern.column[entry]] += mix * w.values[entry]
            terms[pattern.column[entry]] += abs(mix * w.values[entry])
    for j in range(n):
        limit = where(slope[j] > 0, w.lower[j], w.upper[j])
        counted = abs(slope[j]) > _cancellation_allowance(terms[j])
        leaks |= counted & (abs(limit) == inf)
        share = where(counted, slope[j] * limit, 0.0)
        gap, size = gap + share, size + abs(share)
    return ~leaks & (gap > _gap_allowance(2 * tol, size))
