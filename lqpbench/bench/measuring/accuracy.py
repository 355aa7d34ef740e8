"""How right a layer's answer is, by the exact oracle and never by the layer's own word."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from lqpbench.bench.measuring.measure import Answer
from lqpbench.bench.measuring.workload import Workload
from lqpbench.bench.stored.rows import NOT_FINITE
from lqpbench.verify.oracles.certify import CERTIFIED
from lqpbench.verify.oracles.exact import comparable, relative_error, solve_exact
from lqpbench.verify.oracles.member import Array, Member, largest, members
from lqpbench.verify.oracles.residuals import infeasibility, kkt_residual, objective

_SOLVED_WITHIN = {torch.float64: 1e-6, torch.float32: 1e-4}
# An optimal value that cancels to about zero is judged against this share of its terms' size.
_OBJECTIVE_FLOOR = 1e-6
# A point that just misses the oracle's certificate still gives the optimal value well enough.
_NEARLY_EXACT = 1e-8


@dataclass(frozen=True)
class Accuracy:
    """Errors are the worst over the checked members: infinite for NaN, None if none is judged."""

    members_checked: int
    solved_share: float | None
    nonunique_unsolved: int
    solution_error: float | None
    gradient_error: float | None
    gradient_errors: dict[str, float]
    not_differentiated: list[str]
    note: str


class Reference:
    """The exact answers for a workload's checked members, found once for all layers."""

    def __init__(self, workload: Workload) -> None:
        self._workload = workload.first(workload.checked)
        self._exact = exact = solve_exact(self._workload.qp)
        residual = kkt_residual(exact.qp, exact.z, exact.eq_dual, exact.ineq_dual, exact.box_dual)
        self._known = exact.certified | ((residual > CERTIFIED) & (residual <= _NEARLY_EXACT))
        self._optimum = objective(exact.qp, exact.z)
        sizes = map(_objective_size, members(exact.qp), exact.z.numpy())
        self._optimum_size = torch.tensor(list(sizes), dtype=torch.float64)
        self._gradients: dict[int, tuple[dict[str, Tensor], dict[str, Tensor]]] = {}

    def judge(self, answer: Answer) -> Accuracy:
        """Judge an answer to the workload, or to its first members."""
        count, exact = len(answer.z), self._exact
        z = torch.cat((torch.from_numpy(answer.z), exact.z[count:]))
        unique = (exact.certified & exact.condition.isfinite())[:count]
        distance = exact.solution_error(z)
        known, solved = self._known[:count], self._solved(z, distance)[:count]
        not_finite = _not_finite(answer)
        worst = max(distance[:count][unique].tolist(), default=None)
        errors = self._gradient_errors(answer) | {k: math.inf for k in not_finite if k != "z"}
        absent = [name for name in self._workload.learned if name not in answer.gradients]
        return Accuracy(
            members_checked=int(known.sum()),
            solved_share=solved[known].double().mean().item() if known.any() else None,
            nonunique_unsolved=int((known & ~unique & ~solved).sum()),
            solution_error=math.inf if "z" in not_finite else worst,
            gradient_error=max(errors.values(), default=None),
            gradient_errors=errors,
            not_differentiated=absent,
            note="; ".join(self._notes(count, not_finite, absent)),
        )

    def _solved(self, z: Tensor, distance: Tensor) -> Tensor:
        qp, within = self._exact.qp, _SOLVED_WITHIN[self._workload.cotangent.dtype]
        with np.errstate(all="ignore"):
            gap, violation = (objective(qp, z) - self._optimum).abs(), infeasibility(qp, z)
        optimal = (gap <= within * self._optimum_size) | (distance <= within)
        return optimal & (violation <= within)

    def _gradient_errors(self, answer: Answer) -> dict[str, float]:
        count = len(answer.z)
        judged = (~self._exact.degenerate[:count]).nonzero()[:, 0]
        exact, floors = self._exact_gradients(count)
        errors = {}
        for name, array in answer.gradients.items():
            right, floor = exact[name], floors[name]
            if answer.asked and name in answer.asked:
                right = right * torch.from_numpy(answer.asked[name])
            given = comparable(name, None if array is None else torch.from_numpy(array), right)
            if not self._workload.is_shared(name) and len(judged):
                errors[name] = relative_error(given[judged], right[judged], floor[judged])
            elif len(judged) == count:
                errors[name] = relative_error(given, right, floor)
        return errors

    def _exact_gradients(self, count: int) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        """The gradients that the first `count` members give, and the floors for their errors."""
        if count not in self._gradients:
            cotangent = self._workload.cotangent.clone()
            cotangent[count:] = 0
            exact = self._exact
            self._gradients[count] = exact.gradients(cotangent), exact.gradient_floors(cotangent)
        return self._gradients[count]

    def _notes(self, count: int, not_finite: list[str], absent: list[str]) -> list[str]:
        notes = []
        if places := [name if name == "z" else f"the gradient of {name}" for name in not_finite]:
            notes.append(f"{NOT_FINITE} {', '.join(places)}")
        if absent:
            notes.append(f"does not differentiate {', '.join(absent)}")
        unknown = int((~self._known[:count]).sum())
        if unknown:
            notes.append(f"the oracle found no solution for {unknown} of {count} members")
        if degenerate := int(self._exact.degenerate[:count].sum()) - unknown:
            notes.append(f"{degenerate} of {count} members have no unique gradient to compare with")
        return notes


def _not_finite(answer: Answer) -> list[str]:
    """Where the answer has a NaN or an infinity: "z" first, then the inputs of such gradients."""
    return [
        name
        for name, array in {"z": answer.z, **answer.gradients}.items()
        if name in answer.not_finite or (array is not None and not np.isfinite(array).all())
    ]


def _objective_size(member: Member, z: Array) -> float:
    length = member.length(z)
    terms = length * (length * largest(member.Q) + largest(member.p))
    quadratic, linear = float(z @ member.Q @ z) / 2, float(member.p @ z)
    return max(abs(quadratic), abs(linear), _OBJECTIVE_FLOOR * terms)
