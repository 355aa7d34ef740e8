"""The memory that one thread works in."""

import threading
from functools import lru_cache
from itertools import accumulate
from typing import Any, cast

import numpy as np

from lqpbench.layer.engines.tuning import ANDERSON_MEMORY
from lqpbench.native.buffers import empty_array
from lqpbench.native.structs import Doubles, Integers, Singles, Struct, struct

# Only every second `Work` of an array is used, so that no two share a cache line.
SPACING = 2
_CACHE_LINE = 64
_KEPT_BYTES = 1 << 21
_LAPACK_BLOCK = 34
_DUAL_VARIABLES = 200
_BYTE = np.dtype(np.uint8)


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
    spare_block_size: int
    tableau_size: int  # 0 where the dual method would cost more than it saves

    # The problem.
    Q: Doubles  # the upper triangle, and all of each panel's diagonal block
    Q_scale: Doubles  # in the backward pass, the scales that Q was last brought to
    root_diagonal: Doubles
    C: Doubles
    p: Doubles
    soft_p: Doubles  # p for the splitting methods, with overwhelming costs cut down
    lower: Doubles
    upper: Doubles
    scale: Doubles  # the caller's value of a row of Kz, over its value here
    row_norm: Doubles  # of each row of K, in the caller's units
    # The iterate.
    value: Doubles  # Kx, so x comes first
    dual: Doubles
    side: Integers
    gradient: Doubles  # Qx + p + C'y
    curvature: Doubles  # Qx
    terms: Doubles  # |Qx| + |p| + |C'||y| for a variable, and |C||x| for a row
    excused: Doubles  # the size against which rounding in the data is measured, or 0
    primal_weight: Doubles  # these turn residuals into relative ones
    dual_weight: Doubles
    margin: Doubles  # relative slack if inactive, else relative multiplier; negative is wrong
    # The reduced KKT system.
    free: Integers
    working: Integers
    held: Integers  # the variables that are not free
    H: Doubles  # the matrix about to be factored, by the finish or by a splitting method
    H_packed: Doubles  # its factor
    S: Doubles
    S_packed: Doubles
    pool: Doubles  # see `pool.py`
    pool_products: Doubles
    pool_slot: Integers
    row_excess: Doubles
    step: Doubles
    dual_step: Doubles
    # The finish.
    unmet: Doubles
    proof: Doubles  # a mix of the rows, or a ray
    before_refining: Doubles  # copies of the iterate to go back to
    before_cleaning: Doubles
    before_release: Doubles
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
    rescaling: Doubles
    # The sweeps and the dual method.
    rounded_Q: Singles
    band: Integers
    sweep_rows: Doubles
    tableau: Doubles
    tableau_columns: Integers
    # The backward pass.
    z: Doubles
    duals: Doubles
    grad_z: Doubles
    adjoint_limit: Doubles  # -grad_duals on the active rows
    # Cholesky's method.
    strips: Doubles
    pivots: Doubles
    # For any use within one kernel. A call to another may overwrite them.
    spare_vector: Doubles
    second_spare: Doubles
    spare_indices: Integers
    spare_block: Doubles

    member: int
    run_end: int
    spent: int
    tol: float
    conflict_tol: float
    lenient: int  # whether the finish accepts what merely meets `tol`
    verdict: int  # the status that the finish has proved
    balanced: int
    single: int
    max_iter: int
    iterations: int
    matrices_loaded: int
    quadratic_checked: int
    matrix_status: int
    has_noise_rows: int
    is_symmetric: int  # whether the caller's Q is, exactly
    rows_finite: int
    largest_diagonal: float
    roundness: float  # the geometric mean of the eigenvalues of Q with a unit diagonal
    reach: float
    free_count: int
    working_count: int
    pool_count: int
    tableau_width: int
    has_rounded_Q: int
    inverse: int  # as in `Job`
    inverse_rows: int
    by_inverse: int  # whether H_packed is the factor of `by_inverse.py`
    factor_reusable: int
    augmentation: float
    dependent: float  # the thresholds of rank
    flat: float
    follows_noise: int  # whether x uses curvature that the gradient must not
    coarseness: float  # the rounding in Qx, over that of float64
    floor: float  # 1 while errors are measured with a floor for noise, then 0
    length: float  # the floors: of x, and of the gradient's terms
    pull: float
    rounded_zero: float  # a limit up to this is one
    crossing: float  # by how much the bounds crossed
    primal_residual: float
    dual_residual: float
    history: int
    history_norm: float


def factor_size(n: int, rows: int) -> int:
    """The float64 count that holds a member's two packed factors, and ends in `is_symmetric`."""
    return _triangle(n) + _triangle(min(n, rows)) + 1


def workspace_bytes(n: int, m: int, rows: int) -> int:
    return _layout(n, m, rows)[2]


def workspaces(n: int, m: int, rows: int, count: int) -> Any:
    """An array of `Work`. A small one is kept, since making it costs as much as a solve."""
    key = (n, m, rows, count)
    # Taken out while in use: a signal handler or a finaliser could solve on this thread too.
    array: Any = vars(_kept).pop("array", None)
    if array is None or array.key != key:
        sizes, offsets, each = _layout(n, m, rows)
        array = cast(Any, Work * (SPACING * count))()
        array.key, array.memory = key, empty_array((each * count + _CACHE_LINE,), _BYTE)
        first = -(-array.memory.ctypes.data // _CACHE_LINE) * _CACHE_LINE
        for i in range(count):
            array[SPACING * i] = Work(*sizes, *[first + i * each + offset for offset in offsets])
    else:
        for work in array[::SPACING]:
            work.matrices_loaded = work.quadratic_checked = False
    return array


def keep_if_small(array: Any) -> None:
    if array.memory.size <= _KEPT_BYTES:
        _kept.array = array


_kept = threading.local()


def _triangle(n: int) -> int:
    return n * (n + 1) // 2


@lru_cache(maxsize=64)
def _layout(n: int, m: int, rows: int) -> tuple[tuple[int, ...], list[int], int]:
    """The leading numbers of a `Work`, the offsets of the buffers after them, and their end."""
    size, basis, pool = n + rows, min(n, rows), min(2 * n, rows)
    block = (_LAPACK_BLOCK + 1) * (size + 1)
    widest = max(n, ANDERSON_MEMORY)  # of the matrices that are factored
    # The dual method reads all of its tableau at every step, so it must stay near the cache,
    # unless the rows are so many that the other stages crawl.
    tableau = (2 * n + 7) * (size + 7) if n <= _DUAL_VARIABLES or rows - m >= 2 * n else 0
    lengths = {
        "Q": n * n,
        "C": rows * n,
        "H": n * n,
        "H_packed": _triangle(n),
        "S": basis * basis,
        "S_packed": _triangle(basis),
        "pool": (rows + 3) * (n + 1),
        "pool_products": pool * pool,
        "anderson": (2 * ANDERSON_MEMORY + 2) * size + ANDERSON_MEMORY**2,
        "strips": (widest + 16) * (widest + 24) // 2,
        "tableau": tableau,
        "rounded_Q": n * (n + 16) // 2 if rows == m else 0,
        "sweep_rows": (14 + m) * (n + 15) if rows == m else 0,
        "pivots": widest,
        "before_cleaning": 2 * size,
        "before_release": 3 * size,
        "spare_block": block,
    }
    pointers = [name for name, hint in Work.__annotations__.items() if hint not in (int, float)]
    # Every other buffer holds at most one item for each row of K.
    lines = (-(-8 * lengths.get(name, size) // _CACHE_LINE) for name in pointers)
    *offsets, end = (_CACHE_LINE * line for line in accumulate(lines, initial=0))
    sizes = (n, m, rows, size, pool, block, tableau)
    return sizes, offsets, end
