"""The experiments' settings, and the trials that a run consists of. Imports nothing heavy."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

BATCH = 32
TRIALS = 10
TEST_TOL = 1e-6
OWN_LAYER = "lqp"


@dataclass(frozen=True, kw_only=True)
class Experiment:
    """The paper gives all but the learning rate; docs/experiments.md says how that was chosen.

    Attributes:
        number: in the paper.
        learned: the input of the QP that the model produces.
        tol: for the layers in training.
        sizes: numbers of variables; None for a portfolio, where the market sets it.
    """

    number: int
    learned: str
    steps: int
    tol: float
    learning_rate: float
    sizes: tuple[int, ...] | None = None


EXPERIMENTS = {
    "learn-p": Experiment(
        number=2, learned="p", steps=30, tol=1e-3, learning_rate=0.1, sizes=(250, 500, 1000)
    ),
    "max-sharpe": Experiment(number=3, learned="A", steps=500, tol=1e-4, learning_rate=0.01),
    "min-variance": Experiment(number=4, learned="Q", steps=200, tol=1e-4, learning_rate=0.01),
}


class Effort(NamedTuple):
    trials: int
    steps: int


@dataclass(frozen=True, kw_only=True)
class Trial:
    """One layer trained once. The seed alone fixes the data, the start and the mini-batches."""

    experiment: str
    layer: str
    n: int
    seed: int
    steps: int
    batch: int
    tol: float | None
    learning_rate: float


def plan_trials(
    name: str,
    efforts: Mapping[str, Effort],
    sizes: Sequence[int],
    *,
    first_seed: int,
    batch: int,
    tol: float | None,
    learning_rate: float,
) -> dict[str, Trial]:
    """The trials by name, with the layers interleaved so that a busy spell hits them all.

    Without `tol`, `lqp` keeps its own, far tighter tolerance and the others get the paper's.
    """
    return {
        f"n={n} seed={first_seed + index} {layer}": Trial(
            experiment=name,
            layer=layer,
            n=n,
            seed=first_seed + index,
            steps=effort.steps,
            batch=batch,
            tol=tol or (None if layer == OWN_LAYER else EXPERIMENTS[name].tol),
            learning_rate=learning_rate,
        )
        for n in sizes
        for index in range(max(effort.trials for effort in efforts.values()))
        for layer, effort in efforts.items()
        if index < effort.trials
    }
