"""Holding one set of results, head, against another, base."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from operator import truediv
from statistics import median
from typing import Literal

from lqpbench.bench.gate import limits
from lqpbench.bench.gate.figures import Benchmark, Figure, Kind, ResultSet
from lqpbench.qp.errors import InputError

Outcome = Literal["regression", "not judged", "improvement", "unchanged"]

# A smaller batch is a prefix of a larger one, and an error is the worst member's.
_GROW_WITH_THE_BATCH = (Kind.ERROR, Kind.FLOAT32_ERROR, Kind.SAVED_BYTES, Kind.PEAK_BYTES)


@dataclass(frozen=True)
class Finding:
    """What became of one figure, or of a whole benchmark."""

    outcome: Outcome
    benchmark: str
    what: str
    base: Figure | None = None
    head: Figure | None = None
    paired_ratio: float | None = None


@dataclass
class Verdict:
    """The findings, and how many times went unjudged because they were not interleaved."""

    findings: list[Finding] = field(default_factory=list)
    unjudged_times: int = 0

    def with_outcome(self, outcome: Outcome) -> list[Finding]:
        return [finding for finding in self.findings if finding.outcome == outcome]

    @property
    def judged(self) -> list[Finding]:
        """The findings that rest on a figure from each side."""
        return [f for f in self.findings if f.base and f.head and f.outcome != "not judged"]

    @property
    def passed(self) -> bool:
        """A run that compared nothing does not pass."""
        return bool(self.judged) and not self.with_outcome("regression")


def judge(
    base: ResultSet, head: ResultSet, interleaved: bool = False, known_failures: bool = False
) -> Verdict:
    """Compare every benchmark of both sets.

    Args:
        interleaved: the caller vouches that the sets were measured in turns, so times count.
        known_failures: let a benchmark that fails on both sides pass.
    """
    if base.tool != head.tool:
        raise InputError(
            f"base is from {base.tool} and head from {head.tool}, which name their benchmarks "
            "differently; give two sets from the same tool."
        )
    tests = sum(f.kind is Kind.TIME for b in head.benchmarks.values() for f in b.figures.values())
    verdict = Verdict()
    for name in {**base.benchmarks, **head.benchmarks}:
        old, new = base.benchmarks.get(name), head.benchmarks.get(name)
        if not (old and new and old.state == new.state == "ok"):
            verdict.findings += _change_of_state(name, old, new, known_failures)
        elif old.definition != new.definition:
            why = "it measures something else now: its seed, input or version changed"
            verdict.findings.append(Finding("not judged", name, why))
        else:
            pair = _Pair(name, old, new)
            verdict.findings += pair.deterministic_findings()
            if interleaved or pair.is_paired:
                verdict.findings += pair.time_findings(tests)
            else:
                verdict.unjudged_times += len(pair.times)
    return verdict


def _change_of_state(
    name: str, old: Benchmark | None, new: Benchmark | None, known_failures: bool
) -> Iterator[Finding]:
    if new is None:
        yield Finding("regression", name, "vanished")
    elif new.state == "failed" and old and old.state == "failed":
        outcome: Outcome = "not judged" if known_failures else "regression"
        yield Finding(outcome, name, f"fails, as in base (--allow-known-failures): {new.reason}")
    elif new.state == "failed":
        yield Finding("regression", name, f"fails: {new.reason}")
    elif new.state == "skipped" and old and old.state != "skipped":
        yield Finding("regression", name, f"newly skipped: {new.reason}")
    elif new.state == "ok":
        before = f"{old.state} in base: {old.reason}" if old else "base does not have it"
        yield Finding("not judged", name, before)


@dataclass(frozen=True)
class _Pair:
    """A benchmark that ran on both sides."""

    name: str
    old: Benchmark
    new: Benchmark

    @property
    def is_paired(self) -> bool:
        return self.old.turns is not None and self.old.turns == self.new.turns

    @property
    def times(self) -> list[str]:
        return [what for what, figure in self.old.figures.items() if figure.kind is Kind.TIME]

    def deterministic_findings(self) -> Iterator[Finding]:
        for what, base in self.old.figures.items():
            head = self.new.figures.get(what)
            if base.kind is Kind.TIME or not self._is_comparable(base, head):
                continue
            if head is None:
                yield Finding("regression", self.name, f"{what} vanished", base)
            elif self._batches_mislead(base, head):
                batches = f"batch {self.old.batch} against {self.new.batch}; raise --budget"
                yield Finding("not judged", self.name, f"{what} at {batches}", base, head)
            else:
                outcome = _outcome(limits.is_worse(base, head), limits.is_worse(head, base))
                yield Finding(outcome, self.name, what, base, head)

    def time_findings(self, tests: int) -> Iterator[Finding]:
        for what in self.times:
            base, head = self.old.figures[what], self.new.figures[what]
            self._refuse_weak_evidence(base, head)
            ratio = None
            if self.is_paired and base.count == head.count:
                ratio = median(map(truediv, head.samples, base.samples))
                slower = limits.is_slower_in_pairs(base.samples, head.samples, tests)
                faster = limits.is_slower_in_pairs(head.samples, base.samples, tests)
            else:
                slower = limits.is_slower_by_intervals(base, head)
                faster = limits.is_slower_by_intervals(head, base)
            yield Finding(_outcome(slower, faster), self.name, what, base, head, ratio)

    def _is_comparable(self, base: Figure, head: Figure | None) -> bool:
        """Peak memory depends on the machine, and some systems cannot measure it."""
        same_machine = self.old.machine == self.new.machine
        return base.kind is not Kind.PEAK_BYTES or (same_machine and head is not None)

    def _batches_mislead(self, base: Figure, head: Figure) -> bool:
        """Whether the sides' different batches could have made a regression, or hidden one."""
        if base.kind is Kind.COUNT or self.new.batch == self.old.batch:
            return False
        if base.kind not in _GROW_WITH_THE_BATCH:
            return True
        return limits.is_worse(base, head) == (self.new.batch > self.old.batch)

    def _refuse_weak_evidence(self, base: Figure, head: Figure) -> None:
        if self.old.machine != self.new.machine:
            raise InputError(
                f"{self.name} was timed on {self.old.machine} and on {self.new.machine}, and such "
                "times do not compare; leave out --interleaved."
            )
        if (count := min(base.count, head.count)) < limits.FEWEST_SAMPLES:
            raise InputError(
                f"{self.name} has {count} timing samples, and the test needs "
                f"{limits.FEWEST_SAMPLES}; measure more, or leave out --interleaved."
            )


def _outcome(worse: bool, better: bool) -> Outcome:
    return "regression" if worse else "improvement" if better else "unchanged"
