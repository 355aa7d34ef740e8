"""What the threads of one call share."""

from lqpbench.layer.dense.workspace import Work
from lqpbench.native.structs import Doubles, Integers, Struct, struct

# Places in `Job.counters`, which threads change atomically. They stop taking members when the
# budget, counted in iterations, is spent, so that Python can notice Ctrl-C.
NEXT_MEMBER, NEXT_WORKSPACE, BUDGET, FAILURES = range(4)
# In place of a factor, whose first entry is positive.
NOT_KEPT = -1.0


@struct
class Job(Struct):
    """Addresses of a batch's contiguous tensors, 0 for an absent one.

    Inputs, `z`, `duals` and gradients are float32 if `single` is set. An input's step is the
    number of items between members: 0 if it is shared.
    """

    counters: Integers
    count: int
    single: int
    ridge: float
    Q: Doubles
    Q_step: int
    p: Doubles
    p_step: int
    G: Doubles
    G_step: int
    h: Doubles
    h_step: int
    A: Doubles
    A_step: int
    b: Doubles
    b_step: int
    lb: Doubles
    lb_step: int
    ub: Doubles
    ub_step: int
    workspaces: Work
    run_length: int  # members claimed at once, so that threads write to different cache lines
    z: Doubles
    duals: Doubles
    record: Doubles
    factors: Doubles
    factors_step: int
    double_limits: int  # presolve's h, b, lb and ub are quotients, which float32 would round
    inverse: int  # the address of the inverse of a shared Q, which is then known to be convex
    inverse_rows: int  # the address of A times that inverse, if A is shared too
    roundness: float  # of that Q
    # Forward only.
    tol: float
    conflict_tol: float
    max_iter: int
    check_convexity: int
    start_z: Doubles
    start_duals: Doubles
    polish: int
    # Backward only.
    grad_z: Doubles
    grad_duals: Doubles
    grad_Q: Doubles
    grad_p: Doubles
    grad_G: Doubles
    grad_h: Doubles
    grad_A: Doubles
    grad_b: Doubles
    grad_lb: Doubles
    grad_ub: Doubles
