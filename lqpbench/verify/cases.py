"""A problem to try a layer on, and ways to cut it down."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from lqpbench.qp.matrices import Sparse
from lqpbench.qp.problem import QP, batch_dims
from lqpbench.verify.oracles.differences import Stencil
from lqpbench.verify.oracles.exact import ExactSolution, solve_exact
from lqpbench.verify.oracles.forms import changed

# A verdict allows more than a benchmark's figure does: a solver's error does not shrink with a
# gradient that happens to be small.
_FLOOR_FACTOR = 3


@dataclass(frozen=True, eq=False)
class Case:
    """Inputs with one batch dimension or none, and the cotangent whose gradients are judged.

    Attributes:
        label: names the problem in a message.
        tolerance: the relative error that the layer is allowed here.
        wanted: the inputs whose gradients are checked.
        stencils: the finite-difference steps chosen so far, by input.
    """

    label: str
    qp: QP
    cotangent: Tensor
    tolerance: float
    wanted: tuple[str, ...] = QP._fields
    stencils: dict[str, Stencil] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def exact(self) -> ExactSolution:
        return solve_exact(self.qp)

    @cached_property
    def firm(self) -> Tensor:
        """(...) the members with every wanted gradient unique or, if there are none, that of p."""
        names = {"p", *self.wanted} & self.qp.present().keys()
        whole = torch.stack([self.exact.has_gradient(name) for name in names]).all(0)
        return whole if whole.any() else self.exact.has_gradient("p")

    def has_gradient(self, name: str) -> bool:
        """Whether the firm members have a unique gradient of `name`."""
        return bool(self.firm.any() and self.exact.has_gradient(name)[self.firm].all())

    def is_sparse(self, name: str) -> bool:
        return isinstance(getattr(self.qp, name, None), Sparse)

    @cached_property
    def decidable(self) -> Tensor:
        """The cotangent, zero for the members whose gradient is not unique."""
        return self.cotangent.where(self.firm[..., None], 0.0)

    @cached_property
    def gradients(self) -> dict[str, Tensor]:
        """The right gradients for `decidable`."""
        return self.exact.gradients(self.decidable, self.wanted)

    @cached_property
    def floors(self) -> dict[str, Tensor]:
        floors = self.exact.gradient_floors(self.cotangent)
        return {name: floor * _FLOOR_FACTOR for name, floor in floors.items()}

    @cached_property
    def firmest(self) -> "Case":
        """The member farthest from a change of active set, with no batch dimension."""
        if not self.qp.batch_shape:
            return self
        return self.members(int(self.exact.margin.where(self.firm, -1).argmax()))

    @property
    def count(self) -> int:
        return self.qp.batch_shape.numel()

    @property
    def dtype(self) -> str:
        return str(self.qp.Q.dtype).removeprefix("torch.")

    def members(self, index: Sequence[int] | Tensor | int) -> "Case":
        """The batch of these members. A single number gives one with no batch dimension."""
        inputs = {
            name: changed(tensor, lambda x: x[index]) if batch_dims(name, tensor) else tensor
            for name, tensor in self.qp.present().items()
        }
        return replace(self, qp=QP(**inputs), cotangent=self.cotangent[index])

    def without_each_block(self) -> Iterator[tuple[tuple[str, ...], "Case"]]:
        """Each block of constraints, with the case that lacks it."""
        inputs = self.qp.present()
        for names in (("G", "h"), ("A", "b"), ("lb",), ("ub",)):
            if names[0] in inputs:
                rest = {name: tensor for name, tensor in inputs.items() if name not in names}
                yield names, replace(self, qp=QP(**rest))


def make_case(label: str, qp: QP, tolerance: float, seed: int) -> Case:
    """A case whose cotangent has short decimals of both signs, none near zero."""
    random, shape = np.random.default_rng(seed), (*qp.batch_shape, qp.n)
    cotangent = random.uniform(0.3, 1.5, shape).round(2) * random.choice([-1, 1], shape)
    return Case(label, qp, torch.from_numpy(cotangent), tolerance)
