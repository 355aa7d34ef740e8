"""How right a layer's answer is, by the exact oracle and never by the layer's own word."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from lqpbench.bench.measuring.measure import Answer
from lqpbench.bench.measuring.workload import Workload
from lqpbench.bench.stored.rows import NOT_FINITE
from lqpbench.verify.oracles.exact import relative_error, solve_exact
from lqpbench.verify.oracles.forms import comparable

_SOLVED_WITHIN = {torch.float64: 1e-6, torch.float32: 1e-4}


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
        self._exact = solve_exact(self._workload.qp)
        self._gradients: dict[int, Callable[[str], Tensor]] = {}

    def judge(self, answer: Answer) -> Accuracy:
        """Judge an answer to the workload, or to its first members."""
        count, exact = len(answer.z), self._exact
        z = torch.cat((torch.from_numpy(answer.z), exact.z[count:]))
        known, unique, distance = (
            exact.certified[:count],
            exact.unique[:count],
            exact.solution_error(z),
        )
        solved = self._solved(z, distance)[:count]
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
            note="; ".join(self._notes(answer, not_finite, absent)),
        )

    def _solved(self, z: Tensor, distance: Tensor) -> Tensor:
        exact, within = self._exact, _SOLVED_WITHIN[self._workload.cotangent.dtype]
        optimal = (distance <= within) | (exact.suboptimality(z) <= within)
        return optimal & ~exact.is_far(z) & (exact.violations(z).amax(-1) <= within)

    def _gradient_errors(self, answer: Answer) -> dict[str, float]:
        count, inputs = len(answer.z), self._exact.qp.present()
        errors = {}
        for name, array in answer.gradients.items():
            judged = self._exact.has_gradient(name)[:count].nonzero()[:, 0]
            shared = self._workload.is_shared(name)
            if len(judged) < (count if shared else 1):
                continue
            right, floor = self._exact_gradient(name, count)
            given = comparable(
                name, None if array is None else torch.from_numpy(array), inputs[name]
            )
            if answer.asked and name in answer.asked:
                right = right * torch.from_numpy(answer.asked[name])
            if not shared:
                given, right, floor = given[judged], right[judged], floor[judged]
            errors[name] = relative_error(given, right, floor)
        return errors

    def _exact_gradient(self, name: str, count: int) -> tuple[Tensor, Tensor]:
        """The gradient that the first `count` members give, and the floor for its error."""
        cotangent = self._workload.cotangent.clone()
        cotangent[count:] = 0
        if count not in self._gradients:
            self._gradients[count] = self._exact.gradient_function(cotangent)
        return self._gradients[count](name), self._exact.gradient_floors(cotangent)[name]

    def _notes(self, answer: Answer, not_finite: list[str], absent: list[str]) -> list[str]:
        exact, count, notes = self._exact, len(answer.z), []
        if places := [name if name == "z" else f"the gradient of {name}" for name in not_finite]:
            notes.append(f"{NOT_FINITE} {', '.join(places)}")
        if absent:
            notes.append(f"does not differentiate {', '.join(absent)}")
        known = exact.certified[:count]
        if unknown := int((~known).sum()):
            notes.append(
                f"the oracle found no solution for {unknown} of {count}, which are not judged"
            )
        lacking = {name: known & ~exact.has_gradient(name)[:count] for name in answer.gradients}
        if names := [name for name, members in lacking.items() if members.any()]:
            members = int(torch.stack(list(lacking.values())).any(0).sum())
            notes.append(
                f"{members} of {count} members have no unique gradient of {', '.join(names)}"
            )
        return notes


def _not_finite(answer: Answer) -> list[str]:
    """Where the answer has a NaN or an infinity: "z" first, then the inputs of such gradients."""
    return [
        name
        for name, array in {"z": answer.z, **answer.gradients}.items()
        if name in answer.not_finite or (array is not None and not np.isfinite(array).all())
    ]
