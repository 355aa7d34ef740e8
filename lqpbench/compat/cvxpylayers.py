"""The interface of `cvxpylayers.torch.CvxpyLayer` over `QPLayer`."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from lqpbench.compat.models.program import Program
from lqpbench.compat.models.terms import NotAQPError
from lqpbench.compat.rounding import lenient_layer
from lqpbench.layer.api import QPLayer
from lqpbench.qp.errors import InputError, InvalidDataError
from lqpbench.qp.solution import Solution


class CvxpyLayer(nn.Module):
    """Solves, and differentiates through, a cvxpy model that follows the DPP rules.

    A QP or an LP runs on `QPLayer`. Any other model goes to cvxpylayers, with a warning.

    Args:
        problem: the `cvxpy.Problem`.
        parameters: all of its parameters, in the order in which a call passes their values.
        variables: what a call returns: variables, or the `dual_variables` of constraints.
        solver, gp, verbose, canon_backend, solver_args: as in cvxpylayers. They have an effect
            only on a model that goes there.
        settings: those of `QPLayer`, such as `on_failure` or `tol`.
    """

    def __init__(
        self,
        problem: Any,
        parameters: Sequence[Any],
        variables: Sequence[Any],
        solver: Any = None,
        gp: bool = False,
        verbose: bool = False,
        canon_backend: str | None = None,
        solver_args: dict[str, Any] | None = None,
        **settings: Any,
    ) -> None:
        super().__init__()
        self.layer: nn.Module = lenient_layer(**settings)
        self._program: Program | None = None
        self._previous: Solution | None = None
        try:
            self._program = program_of(problem, parameters, variables, gp)
        except NotAQPError as needs:
            options = (solver, gp, verbose, canon_backend, solver_args)
            self.layer = _cone_layer(str(needs), settings)(problem, parameters, variables, *options)

    def forward(
        self, *params: Tensor, solver_args: dict[str, Any] | None = None, warm_start: bool = False
    ) -> tuple[Tensor, ...]:
        """Return the value of each of `variables`, with a batch dimension if a parameter has one.

        `warm_start` starts from the answer of the last call that also asked for it.
        """
        program = self._program
        if program is None:
            return self.layer(*params, solver_args=solver_args, warm_start=warm_start)
        if warm_start or program.needs_duals:
            return self.solve(*params, warm_start=warm_start)[0]
        batch = program.batch_of(params)
        try:
            return _results(program, self.layer(*program.problem(params)), params, batch)
        except InvalidDataError as error:
            raise _in_terms_of(params, error) from None

    def solve(
        self, *params: Tensor, warm_start: bool = False
    ) -> tuple[tuple[Tensor, ...], Solution]:
        """What a call returns, and the `Solution` of the model's QP, for its `status`."""
        if self._program is None or not isinstance(self.layer, QPLayer):
            raise InputError("The model is no QP, so it has no Solution; call the layer instead.")
        batch = self._program.batch_of(params)
        qp, start = self._program.problem(params), self._previous if warm_start else None
        if start is not None and start.status.shape != qp.batch_shape:
            start = None
        try:
            solution = self.layer.solve(*qp, warm_start=start)
        except InvalidDataError as error:
            raise _in_terms_of(params, error) from None
        if warm_start:
            tensors = {k: x.detach() for k, x in vars(solution).items() if isinstance(x, Tensor)}
            self._previous = replace(solution, **tensors)
        return _results(self._program, solution, params, batch), solution

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """A checkpoint made with cvxpylayers holds its form of the model, which is not learned."""
        for name in ("P", "q", "A"):
            matrix = state.pop(prefix + name, None)
            if matrix is not None and self._program is None:
                state[f"{prefix}layer.{name}"] = matrix
        super()._load_from_state_dict(state, prefix, *rest)


def program_of(
    problem: Any, parameters: Sequence[Any], variables: Sequence[Any], gp: bool
) -> Program:
    """Raises `NotAQPError` for a model that needs cvxpylayers."""
    try:
        from lqpbench.compat.models.canonical import canonical_model
    except ImportError as error:
        raise ImportError('CvxpyLayer needs cvxpy 1.9; run pip install "cvxpy~=1.9.0".') from error
    if gp:
        raise NotAQPError("the exponential cone, as a geometric program")
    model = canonical_model(problem, parameters, variables)
    return Program(model, [parameter.shape for parameter in parameters])


def _results(
    program: Program, answer: Tensor | Solution, params: Sequence[Tensor], batch: tuple[int, ...]
) -> tuple[Tensor, ...]:
    dtypes = {value.dtype for value in params if value.is_floating_point()}
    dtype = torch.float32 if dtypes and torch.float64 not in dtypes else torch.float64
    results = [result.to(dtype, copy=True) for result in program.results(answer)]
    if batch and (answer if isinstance(answer, Tensor) else answer.z).ndim == 1:
        # The batched parameters are only in the objective's constant.
        results = [result.expand(*batch, *result.shape) for result in results]
    return tuple(results)


def _in_terms_of(params: Sequence[Tensor], error: InvalidDataError) -> InvalidDataError:
    """The layer's message names a block of the QP, which the caller has never seen."""
    for is_bad in (torch.isnan, torch.isinf):
        for index, value in enumerate(params):
            for place in is_bad(value).nonzero()[:1].tolist():
                message = f"Parameter {index} is {value[tuple(place)].item()} at {place}"
                return InvalidDataError(f"{message}; check what computes it.", error.solution)
    return error


def _cone_layer(needs: str, settings: dict[str, Any]) -> Any:
    cause = f"The model is not a QP: it needs {needs}"
    if settings:
        raise InputError(f"{cause}, so {', '.join(settings)} cannot apply; remove that setting.")
    try:
        from cvxpylayers.torch import CvxpyLayer as ConeLayer
    except ImportError:
        raise InputError(
            f"{cause}. Run pip install cvxpylayers to solve it, or write it as a QP."
        ) from None
    hint = " A squared norm is a QP if written with sum_squares." if "second" in needs else ""
    warnings.warn(f"{cause}, and runs on cvxpylayers.{hint}", stacklevel=3)
    return ConeLayer
