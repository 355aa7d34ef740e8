"""The layer of Butler and Kwon, "Efficient differentiable quadratic programming layers"."""

import math
import warnings
from numbers import Integral, Real

import torch
from torch import Tensor

from lqpbench.qp.checks import Bound, check_inputs
from lqpbench.qp.errors import InfeasibleError, InputError, InvalidDataError
from lqpbench.qp.problem import QP, flatten_batch
from lqpbench.qp.values import describe_crossed_bounds, describe_invalid_entry
from lqpbench.reference.admm import Iterate, iterate
from lqpbench.reference.factor import FactorCache, Rho, factorize
from lqpbench.reference.implicit import Implicit, fixed_point, kkt

_ADJOINTS = {"fixed_point": fixed_point, "kkt": kkt, "unroll": None}


class ADMMLayer(torch.nn.Module):
    """Solves  minimize 0.5 z'Qz + p'z  subject to  Az = b, lb <= z <= ub  by the paper's ADMM.

    Args:
        backward: "fixed_point", "kkt" or "unroll".
        rho: the penalty; 0.1 to 1 suits data of unit scale. "auto" acts as if each member's Q and
            p were divided by the geometric mean of the eigenvalues of Q, with a penalty of 1.
        tol: the limit on the Euclidean norms of every member's primal and dual residuals.
        max_iter: the most steps to take. Stopping short of `tol` gives a `RuntimeWarning`.

    Attributes:
        iterations: the steps that the last call took.
    """

    def __init__(
        self,
        backward: str = "fixed_point",
        rho: Rho = 1.0,
        tol: float = 1e-3,
        max_iter: int = 10_000,
    ) -> None:
        super().__init__()
        self.backward, self.rho, self.tol, self.max_iter = backward, rho, tol, max_iter
        self._check_settings()
        self.iterations = 0
        self._cache = FactorCache()

    def forward(
        self,
        Q: Tensor,
        p: Tensor,
        G: Tensor | None = None,
        h: Tensor | None = None,
        A: Tensor | None = None,
        b: Tensor | None = None,
        lb: Bound = None,
        ub: Bound = None,
    ) -> Tensor:
        """Return z (..., n). The arguments are those of `QPLayer`, and G and h must be None."""
        self._check_settings()
        if G is not None or h is not None:
            raise InputError(
                "ADMMLayer takes no G or h, as the paper's method has only equalities and bounds; "
                "use QPLayer, or pass A, b, lb and ub by keyword if you meant those."
            )
        qp, batch = check_inputs(Q, p, G, h, A, b, lb, ub)
        _check_values(qp)
        shared = Q.ndim == 2 and (A is None or A.ndim == 2)
        z = self._solve(*_flat_inputs(qp, batch), shared=shared)
        return z.reshape(*batch, qp.n).to(Q.dtype)

    def extra_repr(self) -> str:
        names = ("backward", "rho", "tol", "max_iter")
        return ", ".join(f"{name}={getattr(self, name)!r}" for name in names)

    def _solve(self, *inputs: Tensor, shared: bool) -> Tensor:
        Q, p, A, b, lb, ub = inputs
        adjoint = _ADJOINTS[self.backward]
        unrolling = adjoint is None and torch.is_grad_enabled()
        # A kept factor has no graph, so it cannot carry unrolled gradients to Q or A.
        reusable = shared and not (unrolling and (Q.requires_grad or A.requires_grad))
        with torch.set_grad_enabled(unrolling):
            factor = (self._cache.factorize if reusable else factorize)(Q, A, self.rho)
            last = iterate(factor, p, b, lb, ub, self.tol, self.max_iter)
        self.iterations = last.iterations
        self._warn_if_unconverged(last)
        return last.z if adjoint is None else Implicit.apply(adjoint, last, factor.rho, *inputs)[0]

    def _warn_if_unconverged(self, last: Iterate) -> None:
        unconverged = int((~(last.residual <= self.tol)).sum())
        if unconverged:
            warnings.warn(
                f"ADMMLayer did not converge for {unconverged} of {len(last.z)} members: after "
                f"{last.iterations} iterations the worst residual is {last.residual.max():.1e}, "
                f"and tol is {self.tol:g}. They may be infeasible, unbounded or badly scaled; try "
                "rho='auto' or a larger max_iter, or QPLayer, which tells these apart.",
                RuntimeWarning,
                stacklevel=6,  # past forward and torch's two wrappers
            )

    def _check_settings(self) -> None:
        if not isinstance(self.backward, str) or self.backward not in _ADJOINTS:
            raise InputError(f"backward is {self.backward!r}; choose from {', '.join(_ADJOINTS)}.")
        if self.rho != "auto" and not _is_positive(self.rho):
            raise InputError(f"rho is {self.rho!r}; pass a positive number or 'auto'.")
        if not _is_positive(self.tol):
            raise InputError(f"tol is {self.tol!r}; pass a positive number.")
        if not isinstance(self.max_iter, Integral) or self.max_iter < 1:
            raise InputError(f"max_iter is {self.max_iter!r}; pass a whole number of at least 1.")


def _is_positive(value: object) -> bool:
    return isinstance(value, Real) and 0 < float(value) < math.inf


def _check_values(qp: QP) -> None:
    if problem := describe_invalid_entry(qp):
        raise InvalidDataError(f"{problem}; look for the cause in what computed that input.")
    if problem := describe_crossed_bounds(qp):
        raise InfeasibleError(f"{problem}; each lb must be at most its ub.")


def _flat_inputs(qp: QP, batch: tuple[int, ...]) -> list[Tensor]:
    """Q, p, A, b, lb and ub with one batch dimension, absent ones filled in, and p never shared.

    They are float64, since float32 cannot reach the tolerances that users ask for.
    """
    n, new = qp.n, qp.Q.new_full
    absent = {"A": new((1, 0, n), 0), "b": new((1, 0), 0)}
    absent |= {"lb": new((1, n), -math.inf), "ub": new((1, n), math.inf)}
    flat = absent | flatten_batch(qp, batch).present()
    flat["p"] = flat["p"].expand(math.prod(batch), n)
    return [flat[name].double() for name in ("Q", "p", "A", "b", "lb", "ub")]
