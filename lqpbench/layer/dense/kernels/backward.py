"""The backward pass: one solve with the saved factors, then the gradients that were asked for.

The adjoint (dx, dy) solves the active set's KKT system with the cotangents, negated, on the
right. It is held where the forward pass holds (x, y), in the same scaled units.
"""

from lqpbench.layer.compiled.outer_products import write_outer_products
from lqpbench.layer.dense.job import NOT_KEPT, Job
from lqpbench.layer.dense.kernels.algebra.vectors import (
    add_multiple,
    copy,
    dot_and_add,
    fill,
    largest,
    symmetric_product,
)
from lqpbench.layer.dense.kernels.data.quadratic import load_quadratic, rescale_quadratic
from lqpbench.layer.dense.kernels.data.store import record_of
from lqpbench.layer.dense.kernels.data.transfer import read, view, view_row, write
from lqpbench.layer.dense.kernels.sharing import take_member, take_workspace
from lqpbench.layer.dense.kernels.systems.by_inverse import factor_by_inverse
from lqpbench.layer.dense.kernels.systems.degenerate import factor_listed
from lqpbench.layer.dense.kernels.systems.reduced import newton_step
from lqpbench.layer.dense.workspace import Work
from lqpbench.layer.engines import tuning
from lqpbench.layer.results import record as columns
from lqpbench.layer.results.record import AT_LOWER, AT_UPPER, HEADER, INACTIVE
from lqpbench.native.language import (
    is_given,
    kernel,
    primitive,
)
from lqpbench.native.structs import Doubles


@kernel
def _restore_quadratic(job: Job, w: Work, scales: Doubles) -> None:
    """Bring the shared Q to this member's scales, which are mostly those of the last."""
    if not w.matrices_loaded:
        load_quadratic(job, w)
        copy(w.Q_scale, w.scale, w.n)
        w.matrices_loaded = True
    same = True
    for j in range(w.n):
        w.second_spare[j] = scales[j] / w.Q_scale[j]
        same = same and w.second_spare[j] == 1
    if not same:
        rescale_quadratic(w, w.second_spare)
        copy(w.Q_scale, scales, w.n)


@kernel
def _restore_active_set(job: Job, w: Work, roles: Doubles) -> None:
    n = w.n
    copy(w.scale, roles + w.size, w.size)
    w.free_count = w.working_count = 0
    for j in range(n):
        if roles[j] == INACTIVE:
            w.free[w.free_count] = j
            w.free_count += 1
    for i in range(w.rows):
        if roles[n + i] != INACTIVE:
            w.working[w.working_count] = i
            w.working_count += 1
            row, inverse = view_row(job, w, w.spare_vector, i), 1 / w.scale[n + i]
            for j in range(n):
                w.C[i * n + j] = row[j] * (w.scale[j] * inverse)


@kernel
def _load_cotangents(job: Job, w: Work, roles: Doubles) -> None:
    n = w.n
    fill(w.grad_z, 0.0, n)
    fill(w.adjoint_limit, 0.0, w.size)
    fill(w.dual, 0.0, w.size)
    if is_given(job.grad_z):
        read(job, w.grad_z, job.grad_z, w.member * n, n)
    if is_given(job.grad_duals):
        read(job, w.adjoint_limit, job.grad_duals, w.member * w.size, w.size)
    for i in range(w.size):
        w.adjoint_limit[i] = -w.adjoint_limit[i] / w.scale[i] if abs(roles[i]) == 1 else 0.0
    for j in range(n):
        w.grad_z[j] *= w.scale[j]
        w.value[j] = w.adjoint_limit[j]


@kernel
def _multiply_quadratic(job: Job, w: Work) -> None:
    """gradient = Q dx, through the symmetric part of the caller's Q."""
    n, dx, product = w.n, w.second_spare, w.gradient
    for j in range(n):
        dx[j] = w.value[j] * w.scale[j]
    is_symmetric = job.factors_step and job.factors[(w.member + 1) * job.factors_step - 1]
    if is_symmetric and not job.single and 2 * w.free_count > n:
        symmetric_product(product, job.Q + w.member * job.Q_step, dx, n)
    else:
        fill(product, 0.0, n)
        for j in range(n):
            if is_symmetric and dx[j] == 0:
                continue
            row = view(job, w.spare_vector, job.Q, w.member * job.Q_step + j * n, n)
            if is_symmetric:
                add_multiple(product, dx[j], row, n)
            else:
                across = dot_and_add(row, dx, product, 0.5 * dx[j], n)
                product[j] += 0.5 * across
    for j in range(n):
        product[j] = (product[j] + job.ridge * dx[j]) * w.scale[j]


@kernel
def _adjoint_error(job: Job, w: Work) -> float:
    """Set `gradient` and `row_excess`, and return their size relative to their terms."""
    n, length = w.n, largest(w.value, w.n)
    fill(w.gradient, 0.0, n)
    if length:
        _multiply_quadratic(job, w)
    terms, stationarity = max(largest(w.gradient, n), largest(w.grad_z, n)), 0.0
    add_multiple(w.gradient, 1.0, w.grad_z, n)
    for k in range(w.working_count):
        i = w.working[k]
        excess = dot_and_add(w.C + i * n, w.value, w.gradient, w.dual[n + i], n)
        w.row_excess[k] = excess - w.adjoint_limit[n + i]
    for j in range(w.free_count):
        stationarity = max(stationarity, abs(w.gradient[w.free[j]]))
    feasibility = largest(w.row_excess, w.working_count)
    return max(stationarity / (terms + tuning.TINY), feasibility / (length + tuning.TINY))


@kernel
def _refine(job: Job, w: Work, roles: Doubles, H: Doubles, S: Doubles) -> float:
    _load_cotangents(job, w, roles)
    _adjoint_error(job, w)
    error = 1e300
    for _ in range(tuning.REFINEMENTS):
        newton_step(w, H, S)
        previous, error = error, _adjoint_error(job, w)
        if error <= tuning.EXACT or error > 0.5 * previous:
            break
    return error


@kernel
def _solves_by_inverse(job: Job, w: Work, roles: Doubles) -> bool:
    if not job.inverse:
        return False
    _restore_active_set(job, w, roles)
    factored = factor_by_inverse(w, tuning.SAFE_PIVOT)
    return factored and _refine(job, w, roles, w.H_packed, w.S_packed) <= tuning.EXACT


@kernel
def _solve_adjoint(job: Job, w: Work, record: Doubles) -> None:
    """Leaves dx in `value` and dy in `dual`, in the caller's units."""
    n, roles, H = w.n, record + HEADER, job.factors + w.member * job.factors_step
    w.augmentation, w.by_inverse = record[columns.AUGMENTATION], False
    if job.factors_step and H[0] != NOT_KEPT:
        _restore_active_set(job, w, roles)
        _refine(job, w, roles, H, H + w.free_count * (w.free_count + 1) // 2)
    elif not _solves_by_inverse(job, w, roles):
        _restore_quadratic(job, w, roles + w.size)
        _restore_active_set(job, w, roles)
        factor_listed(w, 0.0)
        _refine(job, w, roles, w.H_packed, w.S_packed)
    for j in range(n):
        w.dual[j] = -w.gradient[j]
        w.value[j] *= w.scale[j]
    for i in range(w.size):
        w.dual[i] /= w.scale[i]


@primitive
def _write_matrix(job: Job, w: Work, tensor: Doubles, rows: int, a: Doubles, b: Doubles) -> None:
    """Write a z' + b dx'."""
    write_outer_products(tensor, job.single != 0, w.member, rows, w.n, a, w.z, b, w.value)


@kernel
def _write_matrix_gradients(job: Job, w: Work) -> None:
    n, m, k = w.n, w.m, w.rows - w.m
    read(job, w.z, job.z, w.member * n, n)
    read(job, w.duals, job.duals, w.member * w.size, w.size)
    if is_given(job.grad_Q):
        for j in range(n):
            w.second_spare[j], w.spare_vector[j] = 0.5 * w.value[j], 0.5 * w.z[j]
        _write_matrix(job, w, job.grad_Q, n, w.second_spare, w.spare_vector)
    if is_given(job.grad_A):
        _write_matrix(job, w, job.grad_A, m, w.dual + n, w.duals + n)
    if is_given(job.grad_G):
        _write_matrix(job, w, job.grad_G, k, w.dual + (n + m), w.duals + (n + m))


@kernel
def _write_vector_gradients(job: Job, w: Work, roles: Doubles) -> None:
    n, m, k = w.n, w.m, w.rows - w.m
    on_lower, on_upper = w.spare_vector, w.second_spare
    for i in range(w.size):
        on_lower[i] = -w.dual[i] if roles[i] == AT_LOWER else 0.0
        on_upper[i] = -w.dual[i] if roles[i] == AT_UPPER else 0.0
    if is_given(job.grad_p):
        write(job, job.grad_p, w.member * n, w.value, n)
    if is_given(job.grad_lb):
        write(job, job.grad_lb, w.member * n, on_lower, n)
    if is_given(job.grad_ub):
        write(job, job.grad_ub, w.member * n, on_upper, n)
    if is_given(job.grad_b):
        write(job, job.grad_b, w.member * m, on_upper + n, m)
    if is_given(job.grad_h):
        write(job, job.grad_h, w.member * k, on_upper + (n + m), k)


@kernel
def differentiate_members(job: Job) -> None:
    w = take_workspace(job)
    while take_member(job, w):
        record = record_of(job, w)
        if record[columns.STATUS] == 0:
            _solve_adjoint(job, w, record)
        else:
            fill(w.value, 0.0, w.n)
            fill(w.dual, 0.0, w.size)
        _write_matrix_gradients(job, w)
        _write_vector_gradients(job, w, record + HEADER)
        w.spent += 1
