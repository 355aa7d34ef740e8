"""The torch engine's steps in order, over one slice of the batch at a time."""

from collections.abc import Sequence
from math import prod

import torch
from torch import Tensor

from lqpbench.layer.batched.admm import run_admm
from lqpbench.layer.batched.finish import Iterate, finish, sides
from lqpbench.layer.batched.implicit import pull_back
from lqpbench.layer.batched.members import Members, load, take
from lqpbench.layer.batched.multipliers import run_multipliers
from lqpbench.layer.batched.penalised import dual_over_primal, soften_costs
from lqpbench.layer.batched.results import Results, split_factors
from lqpbench.layer.engines import tuning
from lqpbench.layer.gradients import Gradients
from lqpbench.layer.results.answer import Answer, Start, empty_answer
from lqpbench.layer.results.record import STATUS
from lqpbench.qp.problem import QP, flatten_batch
from lqpbench.qp.settings import Settings
from lqpbench.qp.status import Method, Status

# The matrix entries in a slice. On the CPU, larger temporaries are fresh pages every time.
_CPU_SLICE = 1 << 21
_DEVICE_SLICE = 1 << 27
_TEMPORARIES = 8


def kept_size(qp: QP, count: int) -> int:
    """The float64 count that each member keeps for backward."""
    return qp.n**2 + min(qp.n, qp.m + qp.k) ** 2


def scratch_bytes(qp: QP, count: int) -> int:
    return 8 * _TEMPORARIES * min(count, _slice_length(qp)) * qp.n * (qp.n + qp.m + qp.k)


def solve(
    qp: QP, batch: tuple[int, ...], settings: Settings, start: Start | None, keep: bool
) -> tuple[Answer, bool]:
    """Solve every member, keeping factors if `keep`. Also returns whether all were solved."""
    count, length = prod(batch), _slice_length(qp)
    answer = empty_answer(qp, batch, kept_size(qp, count) if keep else 0)
    flat, outputs = flatten_batch(qp, batch), _flatten(answer, batch)
    guesses = [] if start is None else _flatten(start[:2], batch)
    for first in range(0, count, length):
        part = slice(first, first + length)
        inputs = QP(**{name: t[part] if len(t) > 1 else t for name, t in flat.present().items()})
        piece = Answer(*(output[part] for output in outputs))
        guess = None if start is None else Start(guesses[0][part], guesses[1][part], start.polish)
        _solve_slice(inputs, piece, settings, guess)
    return answer, bool((answer.record[..., STATUS] == Status.SOLVED).all())


def differentiate(
    qp: QP,
    answer: Answer,
    grad_z: Tensor | None,
    grad_duals: Tensor | None,
    needs: Sequence[bool],
    ridge: float,
) -> Gradients:
    """The gradients that `needs` asks for, each in a shape that its input broadcasts to."""
    (saved,) = _flatten([answer.factors], tuple(answer.z.shape[:-1]))
    factors = split_factors(saved, qp.n, qp.m + qp.k)
    return pull_back(qp, answer, grad_z, grad_duals, needs, ridge, factors)


def _slice_length(qp: QP) -> int:
    return max(1, (_CPU_SLICE if qp.Q.is_cpu else _DEVICE_SLICE) // (qp.n * (qp.n + qp.m + qp.k)))


def _flatten(tensors: Sequence[Tensor], batch: tuple[int, ...]) -> list[Tensor]:
    return [t.expand(*batch, -1).reshape(prod(batch), t.shape[-1]) for t in tensors]


def _solve_slice(flat: QP, answer: Answer, settings: Settings, start: Start | None) -> None:
    members, status = load(flat, len(answer.z), settings)
    members = soften_costs(members)
    results = Results(answer, status, settings.tolerance(flat.Q.dtype), settings.max_iter)
    z, dual = (answer.z, answer.duals) if start is None else (start.z, start.duals)
    index = torch.arange(len(z), device=z.device)
    everyone = Iterate(index, z.to(torch.float64, copy=True), dual.to(torch.float64, copy=True))
    polish = start is not None and start.polish

    some, at = _still_open(results, members, everyone)
    if len(at.place) and (start is not None or (flat.lb is flat.ub is flat.G is None)):
        _finish_from_guess(results, some, at)
        some, at = _still_open(results, some, at)
    if len(at.place) and not polish:
        some, at = run_admm(results, some, at)
    if len(at.place):
        tightness = tuning.POLISH_TIGHTNESS if polish else 1.0
        run_multipliers(results, some, at, dual_over_primal(some, at.z), tightness)
    # A descent ray proves nothing without a point to start from.
    has_ray = results.status(index) == Status.UNBOUNDED
    if (unsure := has_ray | results.doubtful).any():
        status, place = _feasibility(results, take(members, unsure)), index[unsure]
        fails = (status == Status.INFEASIBLE) | (has_ray[unsure] & (status != Status.SOLVED))
        results.decide(place[fails & has_ray[unsure]], status[fails & has_ray[unsure]])
        results.fail(place[fails & ~has_ray[unsure]], Status.INFEASIBLE)


def _still_open(results: Results, members: Members, at: Iterate) -> tuple[Members, Iterate]:
    going = results.may_continue(at.place)
    return take(members, going), take(at, going)


def _finish_from_guess(results: Results, members: Members, at: Iterate) -> None:
    """Take as active each row that Kz + dual / rho puts beyond a bound."""
    shifted = members.extend(at.z) + at.dual * members.scale**2 / dual_over_primal(members, at.z)
    side = sides(members, shifted - members.project(shifted))
    finish(results, members, at, side, tuning.GUESS_PATIENCE, Method.ACTIVE_SET)


def _feasibility(results: Results, members: Members) -> Tensor:
    """The status of projecting 0 onto the constraints: SOLVED if some point is feasible."""
    zero, dual = torch.zeros_like(members.p), torch.zeros_like(members.lower)
    projection = members._replace(
        Q=torch.diag_embed(members.scale[:, : members.n] ** -2), p=zero, soft_p=zero
    )
    outputs = (zero.clone(), dual.clone(), results.blank_records(len(zero)), zero[:, :0])
    trial = Results(Answer(*outputs), Status.MAX_ITER, results.tol, results.max_iter)
    places = torch.arange(len(zero), device=zero.device)
    run_multipliers(trial, projection, Iterate(places, zero, dual), torch.ones_like(zero[:, :1]), 1)
    return trial.status(places)
