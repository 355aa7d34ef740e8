"""Cutting a failing problem down for as long as it still fails."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from lqpbench.qp.problem import QP
from lqpbench.verify.cases import Case

_MOST_TRIALS = 80
_MOST_CUTS = 8
_ROWS = {"G": "h", "A": "b"}
# A smaller problem may not be much harder than the first, or a sound layer could fail on it too.
_EASY_MARGIN = 0.02
_EASY_CONDITION = 300.0


def shrink(case: Case, fails: Callable[[Case], bool], members_only: bool) -> Case:
    """The smallest variant of `case` that was found to fail.

    A layer may rely on anything in a user's own problems, so there only members are dropped.
    """
    margin, condition = _difficulty(case)
    margin, condition = min(margin / 2, _EASY_MARGIN), max(condition * 2, _EASY_CONDITION)
    solvable, trials = bool(case.exact.certified.all()), 0

    def accept(candidate: Case) -> bool:
        nonlocal trials
        trials += 1
        if trials > _MOST_TRIALS or candidate.qp.batch_shape != candidate.cotangent.shape[:-1]:
            return False
        own_margin, own_condition = _difficulty(candidate)
        fair = own_margin >= margin and own_condition <= condition
        return fair and bool(candidate.exact.certified.all()) == solvable and fails(candidate)

    steps = (_members, _blocks, _variables, _rows, _variables, _blocks)
    for step in steps[:1] if members_only else steps:
        while smaller := next(filter(accept, step(case)), None):
            case = smaller
    rounded = (_rounded(case, digits) for digits in (1, 2, 4))
    return case if members_only else next(filter(accept, rounded), case)


def _difficulty(case: Case) -> tuple[float, float]:
    exact = case.exact
    if not exact.certified.any():
        return 0.0, torch.inf
    return exact.margin[exact.certified].min().item(), exact.condition[exact.certified].max().item()


def _subsets(size: int) -> Iterator[list[int]]:
    """The first alone, which is often enough; then what stays when a half goes, a quarter..."""
    if size > 2:
        yield [0]
    pieces = 2
    while size > 1 and pieces <= _MOST_CUTS:
        for cut in reversed(torch.arange(size).tensor_split(min(pieces, size))):
            yield [index for index in range(size) if not cut[0] <= index <= cut[-1]]
        if pieces >= size:
            return
        pieces *= 2


def _members(case: Case) -> Iterator[Case]:
    return map(case.members, _subsets(case.count))


def _blocks(case: Case) -> Iterator[Case]:
    return (smaller for _, smaller in case.without_each_block())


def _rows(case: Case) -> Iterator[Case]:
    inputs = case.qp.present()
    for matrix, rhs in _ROWS.items():
        for keep in _subsets(inputs[rhs].shape[-1] if rhs in inputs else 0):
            cut = {matrix: inputs[matrix][..., keep, :], rhs: inputs[rhs][..., keep]}
            yield replace(case, qp=QP(**inputs | cut))


def _variables(case: Case) -> Iterator[Case]:
    """Hold some variables at their optimal values, which leaves the others' as they were."""
    for keep in _subsets(case.qp.n):
        held, inputs = case.exact.z.to(case.qp.Q.dtype).clone(), case.qp.present()
        held[..., keep] = 0
        for matrix, vector, sign in (("Q", "p", 1), ("G", "h", -1), ("A", "b", -1)):
            if matrix in inputs:
                push = (inputs[matrix] @ held[..., None])[..., 0]
                push = push[0] if push.ndim > inputs[vector].ndim else push
                inputs[vector] = inputs[vector] + sign * push
        inputs["Q"] = inputs["Q"][..., keep, :]
        cut = {name: x if name in _ROWS.values() else x[..., keep] for name, x in inputs.items()}
        yield replace(case, qp=QP(**cut), cotangent=case.cotangent[..., keep])


def _rounded(case: Case, digits: int) -> Case:
    inputs = {name: _round(tensor, digits) for name, tensor in case.qp.present().items()}
    return replace(case, qp=QP(**inputs))


def _round(tensor: Tensor, digits: int) -> Tensor:
    """To a few digits after the leading one of the largest finite entry."""
    size = tensor.nan_to_num(0.0, 0.0, 0.0).abs().max().item() or 1.0
    decimals = digits - math.floor(math.log10(size))
    return tensor.double().round(decimals=decimals).to(tensor.dtype)
