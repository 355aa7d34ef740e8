"""The stored rows of an experiment. docs/experiments.md describes each key."""

from dataclasses import dataclass, field, fields
from typing import TypeVar

from lqpbench.bench.stored.results import Results

_TIME_DECIMALS = 6


@dataclass(kw_only=True)
class _Outcome:
    layer: str
    status: str = "ok"
    reason: str = ""
    returns: list[float] | None = None
    weeks_without_forecast: int | None = None


@dataclass(kw_only=True)
class BaselineRow(_Outcome):
    """`weeks` dates the first decision, and then each of `returns`."""

    weeks: list[str]


@dataclass(kw_only=True)
class TrialRow(_Outcome):
    """One layer trained once. The lists have an entry for each step that was taken."""

    n: int
    seed: int
    steps: int
    tol: float | None
    solution_gap: float | None = None
    gradient_gap: float | None = None
    losses: list[float] = field(default_factory=list)
    forward_seconds: list[float] = field(default_factory=list)
    backward_seconds: list[float] = field(default_factory=list)
    step_seconds: list[float] = field(default_factory=list)

    @property
    def trained(self) -> bool:
        return len(self.losses) == self.steps

    def add_step(self, loss: float, forward: float, backward: float, whole: float) -> None:
        self.losses.append(loss)
        self.forward_seconds.append(round(forward, _TIME_DECIMALS))
        self.backward_seconds.append(round(backward, _TIME_DECIMALS))
        self.step_seconds.append(round(whole, _TIME_DECIMALS))


_Row = TypeVar("_Row", BaselineRow, TrialRow)


def trial_rows(results: Results) -> list[TrialRow]:
    """In the order of size, layer and seed, however they arrived."""
    order = results.settings["layers"]
    rows = _rows(results, TrialRow, "losses")
    return sorted(rows, key=lambda row: (row.n, order.index(row.layer), row.seed))


def baseline_rows(results: Results) -> list[BaselineRow]:
    return _rows(results, BaselineRow, "weeks")


def _rows(results: Results, kind: type[_Row], mark: str) -> list[_Row]:
    names = [entry.name for entry in fields(kind)]
    return [kind(**{name: row[name] for name in names}) for row in results.rows if mark in row]
