"""Who won each case of a `bench` run. A wrong answer is never fast."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

from lqpbench.bench.measuring.plan import PEER_TOL
from lqpbench.bench.stored.rows import BenchRow, Case, met_accuracy, speedup


@dataclass(frozen=True)
class Standing:
    """The rows of one case."""

    case: Case
    rows: list[BenchRow]

    @property
    def label(self) -> str:
        size = f"n = {self.case.n}"
        if not self.case.n:  # a file that could not be read
            return self.case.problem
        return f"{self.case.problem} ({size})" if self.case.problem else size

    @cached_property
    def timed(self) -> list[BenchRow]:
        """The layers that ran to the end, fastest first."""
        return sorted((row for row in self.rows if row.ok), key=lambda row: row.time().median)

    @cached_property
    def accurate(self) -> list[BenchRow]:
        """The layers that met the accuracy, fastest first."""
        met = list(filter(met_accuracy, self.timed))
        # A scaled time and a time at the same smaller batch can disagree; the second decides.
        return sorted(met, key=lambda row: 1.0 if row is met[0] else speedup(met[0], row).ratio)

    @property
    def winner(self) -> BenchRow | None:
        return self.accurate[0] if self.accurate else None

    @property
    def lead(self) -> float | None:
        """How many times faster the winner is than the next layer that met the accuracy."""
        return speedup(*self.accurate[:2]).ratio if len(self.accurate) > 1 else None

    def row_of(self, layer: str) -> BenchRow | None:
        return next((row for row in self.rows if row.layer == layer), None)


def standings_by_tol(rows: Iterable[BenchRow]) -> dict[float, list[Standing]]:
    """The cases of each tolerance, from the loosest; within one, from the smallest."""
    cases = defaultdict(list)
    for row in rows:
        cases[row.case].append(row)
    groups = defaultdict(list)
    for case in sorted(cases, key=lambda case: (-_tol(case), case.n, case.problem)):
        groups[_tol(case)].append(Standing(case, cases[case]))
    return dict(groups)


def _tol(case: Case) -> float:
    return case.tol or PEER_TOL
