"""The memory that kernels work in: a `Job` for the batch, and a `Work` for each thread."""

import threading
from functools import lru_cache
from itertools import accumulate

import numpy as np

from lqpbench.layer.compiled.structs import Doubles, Integers, Struct, struct
from lqpbench.layer.tuning import ANDERSON_MEMORY

_CACHE_LINE = 64
_KEPT_BYTES = 1 << 18
_LAPACK_BLOCK = 34


@struct
class Job(Struct):
    """Addresses of a batch's contiguous tensors, 0 for an absent one.

    Inputs, `z`, `duals` and gradients are float32 if `single` is set. An input's step is the
    number of items between members: 0 if it is shared.
    """

    counters: Integers  # the next member to take; how many are not solved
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
    z: Doubles
    duals: Doubles
    record: Doubles
    factors: Doubles
    factors_step: int
    # Forward only.
    tol: float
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


@struct
class Work(Struct):
    """One member, scaled by powers of two: minimize 0.5 x'Qx + p'x with lower <= Kx <= upper.

    K = [I; C] has `size` rows, and C = [A; G] has `rows`, the first m of them equalities.
    """

    n: int
    m: int
    rows: int
    size: int
    pool_capacity: int
    scratch_size: int

    # The problem.
    Q: Doubles  # the upper triangle, and all of each panel's diagonal block
    root_diagonal: Doubles
    C: Doubles
    p: Doubles
    lower: Doubles
    upper: Doubles
    scale: Doubles  # the caller's value of a row of Kz, over its value here
    row_norm: Doubles  # of each row of K, in the caller's units
    # The iterate.
    value: Doubles  # Kx, so x comes first
    dual: Doubles
    side: Integers
    gradient: Doubles  # Qx + p + C'y
    primal_weight: Doubles  # these turn residuals into relative ones
    dual_weight: Doubles
    margin: Doubles  # relative slack if inactive, else relative multiplier; negative is wrong
    # The reduced KKT system.
    free: Integers
    working: Integers
    H: Doubles
    H_packed: Doubles
    S: Doubles
    S_packed: Doubles
    pool: Doubles  # rows of C U^-1, kept while the free variables stay the same
    pool_products: Doubles
    pool_slot: Integers
    row_excess: Doubles
    step: Doubles
    dual_step: Doubles
    reduced: Doubles
    # ADMM and the method of multipliers.
    point: Doubles
    multiplier: Doubles
    previous_point: Doubles
    previous_multiplier: Doubles
    penalty: Doubles
    root_penalty: Doubles
    shifted: Doubles
    direction: Doubles
    anderson: Doubles
    # Short-lived.
    kept: Doubles
    order: Integers
    scratch: Doubles

    tol: float
    max_iter: int
    iterations: int
    matrices_loaded: int
    quadratic_checked: int
    matrix_status: int
    rows_finite: int
    largest_diagonal: float
    roundness: float  # the geometric mean of the eigenvalues of Q with a unit diagonal
    reach: float
    free_count: int
    working_count: int
    pool_count: int
    factor_reusable: int
    augmentation: float
    primal_residual: float
    dual_residual: float
    history: int
    history_norm: float


def factor_size(n: int, rows: int) -> int:
    """The float64 count that holds a member's two packed factors."""
    return _triangle(n) + _triangle(min(n, rows))


def workspace_bytes(n: int, m: int, rows: int) -> int:
    return _layout(n, m, rows)[2]


def workspace(n: int, m: int, rows: int) -> Work:
    """A `Work` for this thread. A small one is kept, since making it costs as much as a solve."""
    shape = (n, m, rows)
    work = vars(_kept).get("work")
    if work is None or work.shape != shape:
        sizes, offsets, total = _layout(*shape)
        memory = np.empty(total, np.uint8)
        base = -(-memory.ctypes.data // _CACHE_LINE) * _CACHE_LINE
        work = Work(*sizes, **{name: base + offset for name, offset in offsets.items()})
        work.memory, work.shape = memory, shape
        _kept.work = work if total <= _KEPT_BYTES else None
    work.matrices_loaded = work.quadratic_checked = False
    return work


_kept = threading.local()


def _triangle(n: int) -> int:
    return n * (n + 1) // 2


@lru_cache(maxsize=64)
def _layout(n: int, m: int, rows: int) -> tuple[tuple[int, ...], dict[str, int], int]:
    size, basis, pool = n + rows, min(n, rows), min(2 * n, rows)
    scratch = (_LAPACK_BLOCK + 1) * (size + 1)
    lengths = {
        "Q": n * n,
        "C": rows * n,
        "H": n * n,
        "H_packed": _triangle(n),
        "S": basis * basis,
        "S_packed": _triangle(basis),
        "pool": rows * n,
        "pool_products": pool * pool,
        "anderson": (2 * ANDERSON_MEMORY + 2) * size + ANDERSON_MEMORY**2,
        "kept": 4 * size,
        "scratch": scratch,
    }
    pointers = [name for name, hint in Work.__annotations__.items() if hint not in (int, float)]
    # Every other buffer holds at most one item for each row of K.
    lines = (-(-8 * lengths.get(name, size) // _CACHE_LINE) for name in pointers)
    *offsets, end = (_CACHE_LINE * line for line in accumulate(lines, initial=0))
    sizes = (n, m, rows, size, pool, scratch)
    return sizes, dict(zip(pointers, offsets, strict=True)), end + _CACHE_LINE
