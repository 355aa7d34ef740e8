"""The exact solution of a batch, its gradients, and how far a layer's are from them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lqpbench.qp.problem import QP, batch_dims
from lqpbench.verify.oracles.certify import CERTIFIED, Answer, margin, solve_member
from lqpbench.verify.oracles.kkt import KKTSystem
from lqpbench.verify.oracles.member import largest, members, rows

_WEAKLY_ACTIVE = 1e-10
# A gradient under this share of its natural size is judged against that share, not against itself.
_FLOOR = 0.1


@dataclass(frozen=True, eq=False)
class ExactSolution:
    """A batch's answers in float64, with the signs of `lqpbench.Solution`.

    Attributes:
        active: (..., k + 2n) the active rows of G, lower bounds and upper bounds.
        certified: (...) true where the KKT conditions hold to 1e-9. Elsewhere nothing is known:
            the member is infeasible, unbounded, not convex or too hard.
        margin: (...) the relative distance to the nearest change of active set.
        condition: (...) of the KKT matrix; infinite if z or the multipliers are not unique.
    """

    qp: QP
    z: Tensor
    eq_dual: Tensor
    ineq_dual: Tensor
    box_dual: Tensor
    active: Tensor
    certified: Tensor
    margin: Tensor
    condition: Tensor
    _answers: list[Answer]

    @property
    def degenerate(self) -> Tensor:
        """(...) true where the gradient may not be unique, so that no layer can be held to it."""
        return ~self.certified | (self.margin < _WEAKLY_ACTIVE) | self.condition.isinf()

    def gradients(self, cotangent: Tensor, wrt: Iterable[str] | None = None) -> dict[str, Tensor]:
        """The gradients of sum(cotangent * z), each in its input's shape.

        A shared input's is the sum over its members. An uncertified member adds nothing.
        """
        inputs, batch = self.qp.present(), self.qp.batch_shape
        names = [name for name in (inputs if wrt is None else wrt) if name in inputs]
        totals = {name: np.zeros(inputs[name].shape) for name in names}
        work = np.ndindex(*batch), members(self.qp), self._answers, rows(cotangent, self.qp)
        for index, member, answer, weights in zip(*work, strict=True):
            if answer.residual > CERTIFIED or not weights.any():
                continue
            gradients = KKTSystem(member, answer.active).gradients(answer.point, weights)
            for name, total in totals.items():
                own = total[_own_index(index, batch_dims(name, inputs[name]))]
                own += (
                    gradients[name] if own.shape == gradients[name].shape else gradients[name].sum()
                )
        return {name: torch.from_numpy(total) for name, total in totals.items()}

    def solution_error(self, z: Tensor) -> Tensor:
        """(...) each member's largest error in z, over its largest entry; infinite for NaN."""
        error = (z.detach().to("cpu", torch.float64) - self.z).abs().amax(-1)
        return (error / self.sizes["z"]).nan_to_num(torch.inf, torch.inf)

    def gradient_floors(self, cotangent: Tensor) -> dict[str, Tensor]:
        """For `relative_error`: a size for each gradient that follows from the data's units."""
        sizes = self.sizes
        weight = _FLOOR * cotangent.detach().to("cpu", torch.float64).abs().amax(-1)
        z, force = sizes["z"], torch.maximum(sizes["Q"] * sizes["z"], sizes["p"])
        natural = {"Q": z * z / force, "p": z / force, "lb": z / z, "ub": z / z}
        natural |= {
            "G": z / sizes["G"],
            "h": 1 / sizes["G"],
            "A": z / sizes["A"],
            "b": 1 / sizes["A"],
        }
        floors = {}
        for name, tensor in self.qp.present().items():
            per_member = (weight * natural[name]).nan_to_num(0.0, 0.0)
            squares = per_member.square().sum_to_size(batch_dims(name, tensor))
            floors[name] = squares.sqrt()
        return floors

    def gradient_errors(
        self, cotangent: Tensor, gradients: Mapping[str, Tensor | None]
    ) -> dict[str, float]:
        """The `relative_error` of each of a layer's gradients. None counts as zero."""
        floors = self.gradient_floors(cotangent)
        return {
            name: relative_error(comparable(name, gradients[name], right), right, floors[name])
            for name, right in self.gradients(cotangent, gradients).items()
        }

    @cached_property
    def sizes(self) -> dict[str, Tensor]:
        """(...) the largest magnitude in each of z, Q, p, G and A."""
        table = [
            [member.length(answer.point.z), *map(largest, (member.Q, member.p, member.G, member.A))]
            for member, answer in zip(members(self.qp), self._answers, strict=True)
        ]
        columns = torch.tensor(table, dtype=torch.float64).reshape(*self.qp.batch_shape, 5)
        return dict(zip("zQpGA", columns.unbind(-1), strict=True))


def solve_exact(qp: QP) -> ExactSolution:
    """Solve every member to rounding error. A member with no solution comes back uncertified."""
    qp = QP(**{name: tensor.detach() for name, tensor in qp.present().items()})
    answers, margins = [], []
    for member in members(qp):
        answers.append(answer := solve_member(member))
        margins.append(margin(member, answer) if answer.residual <= CERTIFIED else 0.0)

    def stack(values: list, *shape: int, dtype: type = float) -> Tensor:
        return torch.from_numpy(np.array(values, dtype).reshape((*qp.batch_shape, *shape)))

    n, m, k = qp.n, qp.m, qp.k
    return ExactSolution(
        qp,
        z=stack([answer.point.z for answer in answers], n),
        eq_dual=stack([answer.point.eq_dual for answer in answers], m),
        ineq_dual=stack([answer.point.ineq_dual for answer in answers], k),
        box_dual=stack([answer.point.box_dual for answer in answers], n),
        active=stack([answer.active for answer in answers], k + 2 * n, dtype=bool),
        certified=stack([answer.residual <= CERTIFIED for answer in answers], dtype=bool),
        margin=stack(margins),
        condition=stack([answer.condition for answer in answers]),
        _answers=answers,
    )


def relative_error(actual: Tensor, expected: Tensor, floor: Tensor | float = 0.0) -> float:
    """The largest entry's error over max(the largest expected entry, floor); infinite for NaN.

    A `floor` with dimensions names the leading ones as members: each is judged on its own scale,
    and the worst counts.
    """
    errors = entry_errors(actual, expected, floor)
    return errors.max().item() if errors.numel() else 0.0


def entry_errors(actual: Tensor, expected: Tensor, floor: Tensor | float = 0.0) -> Tensor:
    """The terms of `relative_error`, in the shape of `expected`."""
    floor = torch.as_tensor(floor, dtype=torch.float64)
    expected = expected.detach().to("cpu", torch.float64)
    error = (actual.detach().to("cpu", torch.float64) - expected).abs()
    if not error.numel():
        return error
    size = torch.maximum(expected.abs().reshape(*floor.shape, -1).amax(-1), floor)
    size = size.reshape(floor.shape + (1,) * (expected.ndim - floor.ndim))
    return torch.where(error == 0, 0.0, error / size).nan_to_num(torch.inf, torch.inf)


def comparable(name: str, gradient: Tensor | None, like: Tensor) -> Tensor:
    """A layer's gradient in the oracle's convention: zero for None, and symmetric for Q.

    A layer that needs a symmetric Q may split a pair's gradient between Q[i, j] and Q[j, i] in any
    way, since only their sum reaches the parameters behind Q.
    """
    if gradient is None:
        return torch.zeros_like(like)
    return (gradient + gradient.mT) / 2 if name == "Q" else gradient


def _own_index(index: tuple[int, ...], shape: torch.Size) -> tuple[Any, ...]:
    """Where the member `index` finds its data in an input with these batch dimensions."""
    own = zip(index[len(index) - len(shape) :], shape, strict=True)
    return (*(i % size for i, size in own), ...)
