"""Choosing the route that the cost model expects to be fastest.

Each step of looking at the data is taken only if what it may find could pay for it.
"""

from functools import lru_cache
from typing import NamedTuple

import torch

from lqpbench.layer.structure import costs
from lqpbench.layer.structure.costs import WEIGHTS, Fill
from lqpbench.layer.structure.forms import fits_dense, has_sparse
from lqpbench.layer.structure.inspection import inspect, is_plainly_dense, linear_share, merged_rows
from lqpbench.layer.structure.presolve import Reduction, Structure
from lqpbench.qp.problem import QP
from lqpbench.qp.settings import Settings

# In the seconds of `costs`: what inspection takes at the least, and the plainly dense call that
# `linear_share` would slow by 4%.
_INSPECTION, _WORTH_A_LOOK = 5e-5, 5e-4


class Choice(NamedTuple):
    reduction: Reduction
    lanes: int  # of the sparse route; 0 for the dense one


def choose(qp: QP, count: int, settings: Settings) -> Choice | None:
    """None sends the problem to an engine as it is."""
    if settings.engine == "torch" or count == 0:
        return None
    threads, may_be_sparse = torch.get_num_threads(), settings.route != "dense"
    if settings.route not in ("auto", "dense") or not fits_dense(qp):
        return _sparse(qp, inspect(qp), count, threads)[1]
    if not has_sparse(qp) and _is_surely_best_as_given(qp, count, threads, settings):
        return None
    structure = inspect(qp)
    seconds, choice = _dense(qp, structure, count, threads, linear_share(qp, settings.ridge))
    # Merging opposite rows may halve them.
    rows, entries = structure.bounds_only.size, len(structure.bounds_only.C.rows)
    least = costs.least_fill(rows, (len(structure.Q.rows) - qp.n + entries) // 2)
    if may_be_sparse and _fewest_seconds(count, threads, least)[0] < seconds:
        sparse_seconds, sparse = _sparse(qp, structure, count, threads)
        return sparse if sparse_seconds < seconds else choice
    return choice


def _is_surely_best_as_given(qp: QP, count: int, threads: int, settings: Settings) -> bool:
    n, _, k = sizes = qp.n, qp.m, qp.k
    beats_inspection, too_quick_for_a_look = _how_quick(count, threads, sizes)
    if beats_inspection:
        return True
    if not is_plainly_dense(qp):
        return False
    if too_quick_for_a_look or settings.route == "dense":
        return True
    fill = costs.least_fill(sum(sizes), n * (n - 1) // 2 + n * k)
    seconds = costs.dense_seconds(WEIGHTS, count, threads, sizes, linear_share(qp, settings.ridge))
    return seconds < _fewest_seconds(count, threads, fill)[0]


@lru_cache(maxsize=64)
def _how_quick(count: int, threads: int, sizes: tuple[int, int, int]) -> tuple[bool, bool]:
    least = costs.sparse_seconds(WEIGHTS, count, threads, 8, Fill(sizes[0], 0, 0)) + _INSPECTION
    return (
        costs.dense_seconds(WEIGHTS, count, threads, sizes, 0.8) < least,
        costs.dense_seconds(WEIGHTS, count, threads, sizes, 0) < _WORTH_A_LOOK,
    )


def _dense(
    qp: QP, structure: Structure, count: int, threads: int, linear: float
) -> tuple[float, Choice | None]:
    reduction, n = structure.bounds_only, qp.n
    sizes = (n, reduction.m, reduction.size - n - reduction.m)
    presolved = costs.dense_seconds(WEIGHTS, count, threads, sizes, linear)
    presolved += costs.presolve_seconds(WEIGHTS, count, reduction.full)
    as_given = costs.dense_seconds(WEIGHTS, count, threads, (n, qp.m, qp.k), linear)
    if as_given < presolved and not has_sparse(qp):
        return as_given, None
    return presolved, Choice(reduction, 0)


def _sparse(qp: QP, structure: Structure, count: int, threads: int) -> tuple[float, Choice]:
    # Imported here, so that a dense problem never waits for SciPy's sparse matrices.
    from lqpbench.layer.sparse.symbolic import analysis_of

    reduction = merged_rows(qp, structure)
    seconds, lanes = _fewest_seconds(count, threads, analysis_of(reduction).fill)
    return seconds, Choice(reduction, lanes)


def _fewest_seconds(count: int, threads: int, fill: Fill) -> tuple[float, int]:
    """Of the sparse route, and the lanes that take them."""
    return min((costs.sparse_seconds(WEIGHTS, count, threads, n, fill), n) for n in (1, 8))
