"""A dense problem as it is given: the engine, then the fallback for members that it leaves open."""

from functools import cache
from importlib import import_module
from math import prod
from types import ModuleType
from typing import Any

from lqpbench.layer.capacity import require_memory
from lqpbench.layer.engines.diagnosis import diagnose
from lqpbench.layer.results.answer import Answer, Start
from lqpbench.layer.results.record import ITERATIONS, STATUS
from lqpbench.qp.problem import QP
from lqpbench.qp.settings import Settings
from lqpbench.qp.status import Status

# Up to this many matrix entries, asking how much memory is free takes longer than it is worth.
_SURELY_FITS = 1 << 23


def choose_engine(name: str) -> ModuleType:
    """An engine is a module with `solve`, `differentiate`, `kept_size` and `scratch_bytes`."""
    return _load("batched" if name == "torch" else "dense")


def solve(
    qp: QP, batch: tuple[int, ...], settings: Settings, start: Start | None, keep: bool
) -> tuple[Answer, bool]:
    """`keep` asks for the factors that the backward pass needs. True if the engine solved all."""
    engine = choose_engine(settings.engine)
    n, rows, count = qp.n, qp.m + qp.k, prod(batch)
    if count * n * (n + rows) > _SURELY_FITS:
        kept = 8 * count * engine.kept_size(qp, count) if keep else 0
        require_memory(qp, count, kept + engine.scratch_bytes(qp, count), keep)
    answer, all_solved = engine.solve(qp, batch, settings, start, keep)
    if not all_solved:
        for place in (answer.record[..., STATUS] == Status.MAX_ITER).nonzero().tolist():
            slot = Answer(*(output[tuple(place)] for output in answer))
            _settle(engine, _member(qp, batch, tuple(place)), slot, settings)
    return answer, all_solved


def _member(qp: QP, batch: tuple[int, ...], place: tuple[int, ...]) -> QP:
    inputs: list[Any] = [
        None if tensor is None else tensor.detach().expand(*batch, *shape)[place]
        for tensor, shape in zip(qp, qp.member_shapes, strict=True)
    ]
    return QP(*inputs)


def _settle(engine: ModuleType, member: QP, slot: Answer, settings: Settings) -> None:
    """Try what is left for a member that the engine left open, and update its `slot`."""
    if settings.fallback:
        # Imported here, as few calls need PIQP.
        from lqpbench.layer.engines.fallback import fall_back

        found = fall_back(engine, member, settings, keep=slot.factors.numel() > 0)
        found.record[ITERATIONS] += slot.record[ITERATIONS]
        for target, source in zip(slot, found, strict=True):
            target.copy_(source)
    if slot.record[STATUS] == Status.MAX_ITER:
        slot.record[STATUS] = diagnose(engine, member, settings)


@cache
def _load(package: str) -> ModuleType:
    return import_module(f"lqpbench.layer.{package}.engine")
