"""Holding `proof` to the proofs of infeasibility and unboundedness in `certificate.py`."""

from math import inf

from lqpbench.layer import certificate
from lqpbench.layer.dense.kernels.algebra.vectors import (
    absolute_dot,
    dot,
    fill,
    largest,
    symmetric_product,
)
from lqpbench.layer.dense.workspace import Work
from lqpbench.native.language import kernel, primitive
from lqpbench.native.structs import Doubles

_cancellation_allowance = primitive(certificate.cancellation_allowance)
_gap_allowance = primitive(certificate.gap_allowance)
_curvature_allowance = primitive(certificate.curvature_allowance)


@kernel
def clean(vector: Doubles, count: int, share: float) -> None:
    noise = share * largest(vector, count)
    for i in range(count):
        if abs(vector[i]) <= noise:
            vector[i] = 0.0


@kernel
def complete_mix(w: Work) -> None:
    """Given a mix y of the rows in `proof`, put before it the bounds' part, -C'y."""
    n, mix, terms = w.n, w.proof, w.spare_vector
    fill(mix, 0.0, n)
    fill(terms, 0.0, n)
    for i in range(w.rows):
        row, share = w.C + i * n, mix[n + i]
        if share != 0:
            for j in range(n):
                mix[j] -= share * row[j]
                terms[j] += abs(share * row[j])
    for j in range(n):
        if abs(mix[j]) <= _cancellation_allowance(terms[j]):
            mix[j] = 0.0


@kernel
def proves_infeasible(w: Work) -> bool:
    """Farkas: a mix y of the rows for which y'Cx exceeds y'limit everywhere in the box."""
    mix, gap, terms = w.proof, 0.0, 0.0
    for i in range(w.n, w.size):
        if abs(w.upper[i] if mix[i] > 0 else w.lower[i]) == inf:
            mix[i] = 0.0
    complete_mix(w)
    for i in range(w.size):
        if mix[i] != 0:
            limit = w.upper[i] if mix[i] > 0 else w.lower[i]
            if abs(limit) == inf:
                return False
            gap, terms = gap - mix[i] * limit, terms + abs(mix[i] * limit)
    noise = w.rounded_zero * largest(mix + w.n, w.rows)
    return gap > _gap_allowance(w.conflict_tol, terms) and terms > noise


@kernel
def complete_ray(w: Work) -> None:
    """Given a ray d in `proof`, put after it the rows' motion, Cd."""
    n, ray = w.n, w.proof
    for i in range(w.rows):
        motion, terms = dot(w.C + i * n, ray, n), absolute_dot(w.C + i * n, ray, n)
        ray[n + i] = motion if abs(motion) > _cancellation_allowance(terms) else 0.0


@kernel
def ray_curvature(w: Work) -> float:
    """d'Qd, or 0 if float64 cannot tell it from none."""
    n, ray = w.n, w.proof
    symmetric_product(w.spare_vector, w.Q, ray, n)
    curvature = dot(w.spare_vector, ray, n)
    least = _curvature_allowance(absolute_dot(w.root_diagonal, ray, n))
    return curvature if abs(curvature) > least else 0.0


@kernel
def proves_descent_ray(w: Work) -> bool:
    """A direction that no constraint blocks, along which Q is flat and the objective falls."""
    n, ray = w.n, w.proof
    if not -dot(w.p, ray, n) > _gap_allowance(w.conflict_tol, absolute_dot(w.p, ray, n)):
        return False
    complete_ray(w)
    for i in range(w.size):
        if (ray[i] > 0 and w.upper[i] < inf) or (ray[i] < 0 and w.lower[i] > -inf):
            return False
    return ray_curvature(w) <= 0
