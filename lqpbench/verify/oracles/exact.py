"""The exact solution of a batch, its gradients, and how far a layer's are from them."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lqpbench.qp.matrices import Sparse, values_of
from lqpbench.qp.problem import QP, batch_dims
from lqpbench.verify.oracles.certify import solve_member
from lqpbench.verify.oracles.forms import comparable, with_patterns
from lqpbench.verify.oracles.guesses import origin
from lqpbench.verify.oracles.kkt import KKTSystem
from lqpbench.verify.oracles.member import Array, Member, largest, members, own_index, rows
from lqpbench.verify.oracles.optimality import suboptimality
from lqpbench.verify.oracles.residuals import per_member, violations
from lqpbench.verify.oracles.uniqueness import Determined, determine

# A gradient under this share of its natural size is judged against that share, not against itself.
_FLOOR = 0.1
# A solution this small beside the data's own unit counts as zero.
_NEGLIGIBLE = 1e-4
_FAR = 0.05


@dataclass(frozen=True, eq=False)
class ExactSolution:
    """A batch's answers in float64, with the signs of `lqpbench.Solution`.

    Attributes:
        qp: the problem, with each sparse input as a `Sparse`.
        active: (..., k + 2n) the rows of G, lower bounds and upper bounds that bear a force.
        certified: (...) true where each KKT condition holds to 1e-9 of its own size, if need be
            with limits moved by their rounding, or else the optimal value is right to 1e-8 and z
            counts as not unique. Elsewhere nothing is known: the member is infeasible, unbounded,
            not convex or too hard.
        z_sizes: (..., n) what each entry's error is measured against.
        margin: (...) the relative distance to the nearest change of active set.
        condition: (...) how many times more z changes than the data; infinite if z is not unique.
    """

    qp: QP
    z: Tensor
    eq_dual: Tensor
    ineq_dual: Tensor
    box_dual: Tensor
    active: Tensor
    certified: Tensor
    z_sizes: Tensor
    margin: Tensor
    condition: Tensor
    _found: list[Determined | None]

    @property
    def unique(self) -> Tensor:
        """(...) true where the data determine z."""
        return self.condition.isfinite()

    def has_gradient(self, name: str) -> Tensor:
        """(...) true where z has a derivative in the input `name`, so that a layer is held to it.

        Dependent constraints leave their own inputs without one, but not Q and p.
        """
        known = [found is not None and name in found.gradients for found in self._found]
        return torch.tensor(known, dtype=torch.bool).reshape(self.certified.shape)

    @cached_property
    def degenerate(self) -> Tensor:
        """(...) true where some input has no unique gradient."""
        return ~torch.stack([self.has_gradient(name) for name in self.qp.present()]).all(0)

    def gradients(self, cotangent: Tensor, wrt: Iterable[str] | None = None) -> dict[str, Tensor]:
        """The gradients of sum(cotangent * z), each in the shape of its input's values.

        A shared input's is the sum over its members. An uncertified member adds nothing.
        """
        inputs, gradient = self.qp.present(), self.gradient_function(cotangent)
        return {name: gradient(name) for name in (inputs if wrt is None else wrt) if name in inputs}

    def gradient_function(self, cotangent: Tensor) -> Callable[[str], Tensor]:
        """From an input's name to its gradient, which is formed only if it is asked for."""
        work = np.ndindex(*self.qp.batch_shape), members(self.qp), self._found
        solved = []
        for index, member, found, weights in zip(*work, rows(cotangent, self.qp), strict=True):
            if found is not None and weights.any():
                system = KKTSystem(member, found.firm, found.answer.residuals.scales.variables)
                adjoint = system.solve(weights, np.zeros_like(member.limits))
                y, v = ({"z": x.z, **member.blocks(x.y)} for x in (found.answer.point, adjoint))
                solved.append((index, y, v))

        @cache
        def gradient(name: str) -> Tensor:
            given = getattr(self.qp, name)
            total = np.zeros(values_of(given).shape)
            for index, y, v in solved:
                term = _gradient(name, given, y, v)
                own = total[own_index(index, batch_dims(name, given))]
                own += term if own.shape == term.shape else term.sum()
            return torch.from_numpy(total)

        return gradient

    def solution_errors(self, z: Tensor) -> Tensor:
        """(..., n) each entry's error over its own size; infinite for NaN."""
        errors = (z.detach().to("cpu", torch.float64) - self.z).abs() / self.z_sizes
        return errors.nan_to_num(torch.inf, torch.inf)

    def solution_error(self, z: Tensor) -> Tensor:
        """(...) the worst of `solution_errors`."""
        return self.solution_errors(z).amax(-1)

    def is_far(self, z: Tensor) -> Tensor:
        """(...) true where z is plainly not the one solution, which a flat objective can hide."""
        return self.unique & (self.solution_error(z) > _FAR)

    def violations(self, z: Tensor) -> Tensor:
        """(..., m + k + 2n) how far z breaks each row of A and G, and each lb and ub."""
        found = [
            violations(member, x, known and known.answer.point.z)
            for member, x, known in zip(
                members(self.qp), rows(z, self.qp), self._found, strict=True
            )
        ]
        return torch.from_numpy(np.array(found)).reshape(*self.certified.shape, -1)

    def suboptimality(self, z: Tensor) -> Tensor:
        """(...) for a feasible z, the relative excess of the objective; NaN if uncertified."""
        work = zip(members(self.qp), rows(z, self.qp), self._found, strict=True)
        excess = (
            suboptimality(one, known.answer, x) if known else np.nan for one, x, known in work
        )
        return per_member(self.qp, excess)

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
        floors, inputs = self.gradient_floors(cotangent), self.qp.present()
        return {
            name: relative_error(
                comparable(name, gradients[name], inputs[name]), right, floors[name]
            )
            for name, right in self.gradients(cotangent, gradients).items()
        }

    @cached_property
    def sizes(self) -> dict[str, Tensor]:
        """(...) the largest magnitude in each of z, Q, p, G and A."""
        table = [
            [_length(member, z), *map(largest, (member.Q, member.p, member.G, member.A))]
            for member, z in zip(members(self.qp), rows(self.z, self.qp), strict=True)
        ]
        columns = torch.tensor(table, dtype=torch.float64).reshape(*self.qp.batch_shape, 5)
        return dict(zip("zQpGA", columns.unbind(-1), strict=True))


def solve_exact(qp: QP) -> ExactSolution:
    """Solve every member to rounding error. A member with no solution comes back uncertified."""
    qp = with_patterns(QP(**{name: tensor.detach() for name, tensor in qp.present().items()}))
    found, points = [], []
    for member in members(qp):
        answer = solve_member(member)
        found.append(known := answer and determine(member, answer))
        points.append(known.answer.point if known else origin(member))

    def stack(values: list, *shape: int, dtype: type = float) -> Tensor:
        return torch.from_numpy(np.array(values, dtype).reshape((*qp.batch_shape, *shape)))

    def gather(part: Callable[[Determined], Any], unknown: Any) -> Tensor:
        values = [unknown if known is None else part(known) for known in found]
        return stack(values, *np.shape(unknown), dtype=np.asarray(unknown).dtype.type)

    n, m, k = qp.n, qp.m, qp.k
    duals = stack([point.y for point in points], m + k + 2 * n)
    eq_dual, ineq_dual, lower, upper = duals.split([m, k, n, n], -1)
    return ExactSolution(
        qp,
        z=stack([point.z for point in points], n),
        eq_dual=eq_dual,
        ineq_dual=ineq_dual,
        box_dual=upper - lower,
        active=gather(lambda known: known.firm[m:], np.zeros(k + 2 * n, dtype=bool)),
        certified=gather(lambda known: True, False),
        z_sizes=gather(lambda known: known.answer.residuals.scales.variables, np.ones(n)),
        margin=gather(lambda known: known.margin, 0.0),
        condition=gather(lambda known: known.condition, np.inf),
        _found=found,
    )


def _gradient(name: str, given: Any, y: dict[str, Array], v: dict[str, Array]) -> Array:
    """One member's gradient, from its solution `y` and the KKT system's, `v`, for the cotangent."""

    def outer(left: Array, right: Array) -> Array:
        if isinstance(given, Sparse):
            return left[given.pattern.rows.numpy()] * right[given.pattern.columns.numpy()]
        return np.outer(left, right)

    z, u = y["z"], v["z"]
    if name == "Q":
        return -(outer(u, z) + outer(z, u)) / 2
    if name in ("G", "A"):
        block = "h" if name == "G" else "b"
        return -outer(y[block], u) - outer(v[block], z)
    return {"p": -u, **v, "lb": -v["lb"]}[name]


def _length(member: Member, z: Array) -> float:
    """The largest entry of `z`, or a small length in the data's units if `z` is about zero."""
    if cost := largest(member.p):
        unit = cost / max(largest(member.Q), cost)
    else:
        unit = float(not z.any())
    return max(largest(z), _NEGLIGIBLE * unit)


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
