"""The settings of a comparison, and the rules that fit slow layers into its time."""

from collections.abc import Sequence
from dataclasses import dataclass

PEER_TOL = 1e-5
# On a workload or a recorded call, a layer that misses the accuracy is tried at these in turn.
TIGHTER_TOLS = (1e-8, 1e-11)
START_BATCH = 2
FASTEST_ALLOWANCE = 20
_TRIALS_FOR_AN_INTERVAL = 3
_BUDGETS_FOR_AN_INTERVAL = 20


@dataclass(frozen=True, kw_only=True)
class Plan:
    """How the layers are measured.

    Attributes:
        budget: the seconds that one forward plus backward pass should fit in.
        timeout: the seconds after which a pass is stopped.
        memory_limit: bytes for each layer's process.
        tunes: whether to try a layer's methods and tolerances; the outcome depends on the clock.
    """

    layers: tuple[str, ...]
    trials: int
    budget: float
    timeout: float
    threads: int
    memory_limit: int
    tunes: bool = True


def default_tol(layer: str) -> float | None:
    """`lqp` is held to its default settings, which are stricter than the tolerance of the rest."""
    return None if layer == "lqp" else PEER_TOL


def needs_trial(seconds: Sequence[float], trials: int, budget: float) -> bool:
    """Whether a layer whose trials so far took `seconds` runs another."""
    count, spent = len(seconds), sum(seconds)
    for_interval = count < _TRIALS_FOR_AN_INTERVAL and spent <= _BUDGETS_FOR_AN_INTERVAL * budget
    return count < trials and (spent <= trials * budget or for_interval)


def largest_batch(current: int, full: int, growth: float) -> int:
    """`full`, or else the largest power of two, within `growth` times `current`; never fewer."""
    if current * growth >= full:
        return full
    return max(current, 1 << max(0, int(current * growth).bit_length() - 1))
