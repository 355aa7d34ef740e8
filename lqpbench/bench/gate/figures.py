"""What the gate compares, whichever tool stored it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Literal


class Kind(Enum):
    """What a figure measures, which decides the rule that it is held to."""

    TIME = auto()
    PEAK_BYTES = auto()
    SAVED_BYTES = auto()
    ITERATIONS = auto()
    ERROR = auto()
    FLOAT32_ERROR = auto()
    GOOD_SHARE = auto()
    BAD_SHARE = auto()
    COUNT = auto()
    OTHER = auto()


@dataclass(frozen=True)
class Figure:
    """A value. A time also has its interval, its number of samples and, if stored, the samples."""

    kind: Kind
    value: float
    interval: tuple[float, float] | None = None
    count: int = 0
    samples: Sequence[float] = ()


@dataclass(frozen=True, kw_only=True)
class Benchmark:
    """One layer on one case, or one asv benchmark with one choice of its parameters.

    Attributes:
        definition: equal on both sides if they measured the same thing.
        batch: the batch that ran, where that may be less than the case's.
        turns: equal on both sides, and not None, if their samples were taken in pairs.
    """

    state: Literal["ok", "skipped", "failed"]
    reason: str = ""
    figures: dict[str, Figure] = field(default_factory=dict)
    machine: str = ""
    definition: str = ""
    batch: int = 0
    turns: str | None = None


@dataclass(frozen=True)
class ResultSet:
    tool: Literal["lqpbench", "asv"]
    benchmarks: dict[str, Benchmark]
