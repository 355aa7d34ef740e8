"""What `solve_qp` returns."""

from dataclasses import dataclass, field

from torch import Tensor

from lqpbench.qp.status import Status

# By the codes in the layer's record.
_ROUTES = ("dense", "dense", "sparse", "low_rank")


@dataclass(frozen=True, eq=False)
class Solution:
    """A batch's answers, with Qz + p + A'eq_dual + G'ineq_dual + box_dual = 0.

    `z` and the duals carry gradients. They are zero for a member that was neither solved nor
    relaxed.

    Attributes:
        z: (..., n) the minimiser.
        eq_dual: (..., m) multipliers of Az = b; m is 0 without that block.
        ineq_dual: (..., k) multipliers of Gz <= h, never negative.
        box_dual: (..., n) negative at a lower bound, positive at an upper one.
        status: (...) integers that compare with `Status`.
        iterations: (...) the steps of all methods, added up.
        primal_residual: (...) the worst relative violation of a constraint or of complementarity.
        dual_residual: (...) the worst relative violation of stationarity.
        method: (...) integers that compare with `Method`.
        degenerate: (...) true where the derivative may not be unique: a constraint is weakly
            active, active constraints are dependent, or the minimiser is not unique.
    """

    z: Tensor
    eq_dual: Tensor
    ineq_dual: Tensor
    box_dual: Tensor
    status: Tensor
    iterations: Tensor
    primal_residual: Tensor
    dual_residual: Tensor
    method: Tensor
    degenerate: Tensor
    _route: Tensor | None = field(default=None, repr=False)
    # Of b, then of h; empty unless the layer relaxes.
    _shifts: Tensor | None = field(default=None, repr=False)

    @property
    def h_shift(self) -> Tensor:
        """(..., k) what `on_failure="relax"` added to h. Never negative, and differentiable."""
        if self._shifts is None or not self._shifts.numel():
            return self.ineq_dual.new_zeros(self.ineq_dual.shape)
        return self._shifts[..., self._shifts.shape[-1] - self.ineq_dual.shape[-1] :]

    @property
    def b_shift(self) -> Tensor:
        """(..., m) what `on_failure="relax"` added to b. Differentiable."""
        if self._shifts is None or not self._shifts.numel():
            return self.eq_dual.new_zeros(self.eq_dual.shape)
        return self._shifts[..., : self.eq_dual.shape[-1]]

    @property
    def route(self) -> str:
        """How the batch was solved: "dense", "sparse" or "low_rank"."""
        if self._route is None or self._route.numel() == 0:
            return "dense"
        return _ROUTES[int(self._route.max())]

    @property
    def solved(self) -> Tensor:
        """(...) true where the status is `Status.SOLVED`."""
        return self.status == Status.SOLVED
