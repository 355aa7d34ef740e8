"""What the kernels of presolve and of the sparse route know about one call."""

from lqpbench.native.structs import Doubles, Integers, Struct, struct

# Places in `Job.counters`, which threads change atomically.
NEXT_TASK, NEXT_WORKSPACE, FAILURES = range(3)
# The two planes of `Job.limits`, `ratios` and `sources`.
LOWER, UPPER = range(2)


@struct
class Presolve(Struct):
    """How the caller's rows C = [A; G] become the reduced problem's lower <= Kz <= upper."""

    n: int
    m: int
    rows: int
    size: int  # of the reduced K: n, then the rows that stay
    # For each of the caller's rows:
    target: Integers  # the row of the reduced K that it is a multiple of; -1 for a zero row
    first: Integers  # where its first entry lies among its matrix's values
    leader: Integers  # the caller's row that stands for it in K; -1 if it becomes a bound


@struct
class Job(Struct):
    """Addresses of a batch's contiguous tensors, 0 for an absent one.

    The caller's are float32 if `single` is set, and the reduced problem's always float64. An
    input's step is the number of items between members: 0 if it is shared.
    """

    counters: Integers
    count: int
    single: int
    ridge: float
    conflict_tol: float
    presolve: Presolve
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
    # Threads claim `run_length` tasks at a time, and return to Python at `last_task`.
    run_length: int
    last_task: int

    # On the caller's rows: a solution, a start, its cotangents or their adjoint.
    z: Doubles
    duals: Doubles
    record: Doubles
    # On the reduced rows, (count, 2, size): each limit, the row of the caller's K that set it, and
    # that row over the reduced one. A source is stored doubled, plus 1 if another row ties with it.
    limits: Doubles
    sources: Integers
    ratios: Doubles
    # On the reduced rows: x (count, n), y and sides (count, size).
    x: Doubles
    y: Doubles
    sides: Doubles
    # A batch of matrices (count, height, width), and each one's factors (2, height) and (2, width).
    product: Doubles
    height: int
    width: int
    left: Doubles
    right: Doubles
