"""Choosing a route, by a model of what each would cost."""

from typing import NamedTuple

from lqpbench.layer.structure.forms import fits_dense, has_sparse
from lqpbench.layer.structure.inspection import inspect, is_plainly_dense, merged_rows
from lqpbench.layer.structure.presolve import Reduction
from lqpbench.qp.problem import QP
from lqpbench.qp.settings import Settings


class Choice(NamedTuple):
    reduction: Reduction
    lanes: int  # of the sparse route; 0 for the dense one


def choose(qp: QP, count: int, settings: Settings) -> Choice | None:
    """None sends the problem to an engine as it is."""
    if settings.engine == "torch":
        return None
    if count == 0:
        return None
    forced, given_sparse = settings.route, has_sparse(qp)
    small = count * qp.n * (qp.n + qp.m + qp.k) < 3000
    if not given_sparse and forced in ("auto", "dense") and (small or is_plainly_dense(qp)):
        return None
    structure = inspect(qp)
    bounds_only = structure.bounds_only
    fill = (len(structure.Q.rows) + len(bounds_only.C.rows)) / (qp.n * bounds_only.size)
    # ADMM is slow on linear programs, so a batch of them is faster in lanes however full it is.
    prefers_dense = fill > 0.5 and (len(structure.Q.rows) > 0 or count <= 2)
    if forced == "dense" or (forced == "auto" and prefers_dense and fits_dense(qp)):
        shrinks = bounds_only.size < qp.n + qp.m + qp.k
        return Choice(bounds_only, 0) if shrinks or given_sparse else None
    return Choice(merged_rows(qp, structure), 8 if count > 2 else 1)
