"""What the sparse route's kernels work on. Nothing checks bounds: the lengths are stated here."""

from itertools import accumulate

from lqpbench.layer.structure.job import Job
from lqpbench.native.structs import Doubles, Integers, Lanes, Struct, struct

# Kinds of update in the factorisation. Four tails with the same rows are applied together, and as
# a block to four columns if they start with the rows of those.
BLOCKS, FOURS, SINGLES, KINDS = range(4)


@struct
class Symbolic(Struct):
    """The pattern of the KKT matrix [Q C'; C 0], which has `size` rows, and of its factor."""

    n: int
    size: int
    entries: int
    factor_entries: int
    # Its entries off the diagonal, each pair once, by rows: Q's upper triangle, then C.
    row_start: Integers
    column: Integers
    # Where they lie among the caller's values, or -1. Q's entries have a second place.
    place: Integers
    mirror_place: Integers
    diagonal_place: Integers
    first_from_G: int
    # The factor, by columns in the order of elimination. Rows keep their numbers in K.
    order: Integers
    factor_start: Integers
    factor_row: Integers
    # The entries that each column starts from.
    seed_start: Integers
    seed_row: Integers
    seed_entry: Integers
    # The earlier columns that update it, and where its row lies in each: the start of their tail.
    update_start: Integers  # for each column and kind
    update_column: Integers
    update_place: Integers


@struct
class Work(Struct):
    """A group of members, scaled by powers of two: minimize 0.5 x'Qx + p'x, lower <= Kx <= upper.

    A point is x followed by the multipliers of C's rows. Buffers hold `size` vectors unless
    `_lengths` says otherwise.
    """

    pattern: Symbolic
    # Kept for the backward pass, in one block that ends before `p`.
    values: Lanes
    curvature: Lanes  # Q's diagonal
    scale: Lanes  # the KKT matrix is multiplied by it on both sides
    lift: Lanes  # the regularisation
    side: Lanes
    factor: Lanes  # LD
    inverse_pivot: Lanes
    unit: Lanes  # |dual| / |x|
    status: Lanes
    # The rest of the problem.
    p: Lanes
    lower: Lanes
    upper: Lanes
    shift: Lanes  # what was added to a row's limits, to undo a conflict that is only rounding
    # The interior-point method. Each finite limit of an inequality is a "barrier".
    point: Lanes
    weight: Lanes  # of each row of K: 0 if it is inactive, infinite if it is held
    compliance: Lanes  # 1 / weight, or 0 where that is 0
    motion: Lanes  # the step in Kx
    barrier_row: Integers
    barrier_sign: Doubles
    barrier_limit: Lanes
    absent: Lanes  # 1 in a member for which this limit is infinite
    slack: Lanes
    multiplier: Lanes
    slack_step: Lanes
    multiplier_step: Lanes
    lead: Lanes  # negative if the slack fell faster than the multiplier in the last step
    slack_error: Lanes
    inverse_product: Lanes  # 1 / (slack * multiplier)
    # The finish.
    trial: Lanes
    first_slack: Lanes  # these two are of the nearer limit, at the interior point
    first_multiplier: Lanes
    time: Lanes  # at which each index goes wrong; infinite if it does not
    box_dual: Lanes
    held_at: Lanes
    floor: Lanes  # of each sum's terms, in the certificate of a large member
    error_weight: Lanes  # turns a residual into a relative one
    margin: Lanes  # relative slack if inactive, else relative multiplier; negative is wrong
    # Short-lived.
    product: Lanes  # the KKT matrix times a point
    terms: Lanes  # the same with every term's magnitude
    step: Lanes
    accumulator: Lanes  # zero between uses
    # One vector each.
    method: Lanes
    iterations: Lanes
    degenerate: Lanes
    shift_tries: Lanes
    primal_residual: Lanes
    dual_residual: Lanes
    mean_cost: Lanes
    mean_curvature: Lanes
    first_size: Lanes  # of x, guessed from the limits
    primal_size: Lanes
    dual_size: Lanes
    dual_growth: Lanes  # divides the rows' lift
    primal_strain: Lanes  # these two are 1 / the longest step that keeps all barriers positive
    dual_strain: Lanes
    shortfall: Lanes  # what is left of the first infeasibility, as a share
    gap: Lanes  # the mean of slack * multiplier, relative to the sizes
    undecided: Lanes
    length: Lanes  # of x in the finish
    pull: Lanes  # the largest terms of a free variable's gradient
    last_move: Lanes  # of x in the finish, relative to its size
    row_error: Lanes
    variable_error: Lanes

    barriers: int
    factor_is_stale: int
    values_are_new: int


@struct
class Task(Struct):
    job: Job
    workspaces: Work  # an array, with an unused one after each so that none share a cache line
    kept: Lanes  # each group's block for the backward pass, or 0
    kept_length: int
    tol: float
    conflict_tol: float
    kappa: float  # for smoothing
    max_iter: int
    check_convexity: int
    has_start: int  # in `Job.x` and `Job.y`
    only_finish: int
    is_last_resort: int  # else only exact answers are taken, and doubts are left to the dense route


_BUFFERS = [
    name for name, hint in Work.__annotations__.items() if hint in (Lanes, Integers, Doubles)
]


def layout(pattern: Symbolic) -> tuple[list[int], int, int]:
    """Counted in vectors: where each buffer starts, the kept block's length, and the whole."""
    lengths = _lengths(pattern)
    *starts, end = accumulate((lengths.get(name, pattern.size) for name in _BUFFERS), initial=0)
    return starts, starts[_BUFFERS.index("p")], end


def _lengths(pattern: Symbolic) -> dict[str, int]:
    barriers = _BUFFERS[_BUFFERS.index("barrier_row") : _BUFFERS.index("trial")]
    return {
        "values": pattern.entries,
        "accumulator": 4 * (pattern.size + 1),
        "factor": pattern.factor_entries,
        **dict.fromkeys(("curvature", "p"), pattern.n),
        **dict.fromkeys(barriers, 2 * pattern.size),
        **dict.fromkeys(("unit", "status", *_BUFFERS[_BUFFERS.index("method") :]), 1),
    }
