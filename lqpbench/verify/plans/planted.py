"""Which problems a layer is tried on, and with which examination."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import torch

from lqpbench.adapters.protocol import Capabilities
from lqpbench.problems.planted import Planted, Recipe, plant
from lqpbench.qp.problem import QP
from lqpbench.verify.cases import Case, make_case
from lqpbench.verify.checks.answers import answers, single_gradients
from lqpbench.verify.checks.consistency import independence, linearity, repeatability
from lqpbench.verify.checks.differences import differences
from lqpbench.verify.checks.infeasible import infeasible
from lqpbench.verify.checks.outcome import Examination

Task = tuple[Examination, Case]
Blocks = tuple[str, ...]

BLOCKS = ("G", "A", "lb", "ub")
_FLOAT32_TOLERANCE = 5e-3
# On hard problems a sound layer loses digits, so only gross errors count there.
_HARD_FACTOR, _HARD_LIMIT = 100.0, 0.05
_RANDOM_PROBLEMS = 4
_DRAWS = 30

_SHAPES: dict[str, dict[str, Any]] = {
    "a batch of one": {"batch": 1},
    "one variable": {"n": 1, "equalities": 0, "inequalities": 1, "batch": 2, "active_share": 0},
    "as many members as variables and rows": {"n": 4, "batch": 4, "inequalities": 4},
    "more rows than variables": {"n": 5, "inequalities": 12, "equalities": 2},
    "no active constraint": {"active_share": 0, "batch": 2},
    "a vertex": {"n": 4, "active_share": 1, "batch": 2},
    "40 variables": {"n": 40, "inequalities": 10, "equalities": 4, "batch": 2},
    "a batch of 35": {"n": 3, "inequalities": 2, "batch": 35},
    "infinite bounds": {"infinite_share": 0.6},
    "float32": {"dtype": "float32"},
    "no batch dimension": {"batch": None},
}
_HARD: dict[str, dict[str, Any]] = {
    "condition number 300": {"condition": 300},
    "a small objective": {"scale": 0.03},
    "a large objective": {"scale": 30},
    "constraints 0.02 from a kink": {"margin": 0.02},
    "constraints 0.0005 from a kink": {"margin": 5e-4},
}


def tolerance_for(dtype: torch.dtype, accuracy: float) -> float:
    return accuracy if dtype == torch.float64 else max(accuracy, _FLOAT32_TOLERANCE)


@dataclass
class Planner:
    """Plants the default problems. Each draws its own seed from `random`."""

    capabilities: Capabilities
    accuracy: float
    random: np.random.Generator

    def survey(self) -> dict[Blocks, Case]:
        """One problem for each combination of the declared blocks, the simplest first."""
        declared = [block for block in BLOCKS if block in self.capabilities.inputs]
        sizes = range(len(declared) + 1)
        subsets = [blocks for size in sizes for blocks in itertools.combinations(declared, size)]
        labels = {blocks: ", ".join(blocks) or "no constraint" for blocks in subsets}
        return {
            blocks: self._case(f"a problem with {labels[blocks]}", blocks) for blocks in subsets
        }

    def tasks(self, blocks: Blocks) -> Iterator[Task]:
        """Everything else, on problems with `blocks`. What could hang the layer comes last."""
        ordinary = self._case("an ordinary problem", blocks)
        for examination in (single_gradients, linearity, independence, repeatability):
            yield examination, ordinary
        yield from ((answers, case) for case in self._varied(blocks))
        if "float64" in self.capabilities.dtypes:
            yield differences, self._case("a single problem", blocks, n=5, inequalities=2, batch=1)
        if not self.capabilities.feasible_only:
            yield from ((infeasible, case) for case in self._infeasible(blocks))

    def _varied(self, blocks: Blocks) -> Iterator[Case]:
        inputs = self._recipe(blocks).inputs
        for name in inputs:
            yield self._case(f"a problem with {name} shared", blocks, shared=(name,))
        for own in ("p", inputs[-1]):
            rest = tuple(name for name in inputs if name != own)
            yield self._case(f"a problem with all but {own} shared", blocks, shared=rest, batch=4)
        for label, knobs in _SHAPES.items():
            if knobs.get("batch", 1) or self.capabilities.shared_inputs:
                yield self._case(f"a problem with {label}", blocks, **knobs)
        for _ in range(_RANDOM_PROBLEMS):
            n, rows, batch = self.random.integers((3, 1, 1), (15, 9, 6)).tolist()
            knobs = {"n": n, "inequalities": rows, "equalities": 1 + n // 5, "batch": batch}
            yield self._case("a random problem", blocks, **knobs)
        for label, knobs in _HARD.items():
            wider = _HARD_LIMIT if "margin" in knobs else self.accuracy * _HARD_FACTOR
            lenient = replace(self, accuracy=max(self.accuracy, min(wider, _HARD_LIMIT)))
            yield lenient._case(f"a problem with {label}", blocks, batch=2, **knobs)

    def _infeasible(self, blocks: Blocks) -> Iterator[Case]:
        """Batches whose middle member contradicts itself."""
        case = self._case("a batch with an infeasible member", blocks, n=4, equalities=2)
        for qp in itertools.islice(_contradictions(case.qp), 2):
            yield replace(case, qp=qp)

    def _case(self, label: str, blocks: Blocks, **knobs: Any) -> Case:
        seeds = tuple(self.random.integers(2**31, size=_DRAWS).tolist())
        return _plant_case(label, self._recipe(blocks, **knobs), seeds, self.accuracy)

    def _recipe(self, blocks: Blocks, **knobs: Any) -> Recipe:
        dtype = "float64" if "float64" in self.capabilities.dtypes else "float32"
        usual: dict[str, Any] = {
            "n": 6,
            "batch": 3,
            "inequalities": 3,
            "equalities": 1,
            "dtype": dtype,
        }
        knobs = usual | {"active_share": 0.65, "condition": 5} | knobs
        knobs["inequalities"] *= "G" in blocks
        knobs["equalities"] *= "A" in blocks
        return Recipe(bounds=tuple(name for name in ("lb", "ub") if name in blocks), **knobs)


@lru_cache(maxsize=256)  # A case keeps its exact answers, so the next layer gets them for nothing.
def _plant_case(label: str, recipe: Recipe, seeds: tuple[int, ...], accuracy: float) -> Case:
    """Of several draws, the first in which each block has an active constraint."""
    for seed in seeds:
        if _exercises_every_block(planted := plant(replace(recipe, seed=seed))):
            break
    return make_case(label, planted.qp, tolerance_for(planted.qp.Q.dtype, accuracy), seed)


def _exercises_every_block(planted: Planted) -> bool:
    recipe = planted.recipe
    active = planted.active.reshape(-1, planted.active.shape[-1]).any(0)
    used = sum(bool(part.any()) for part in active.split([recipe.inequalities, recipe.n, recipe.n]))
    present = bool(recipe.inequalities) + len(recipe.bounds)
    return used >= min(present, int(active.sum()))


def _contradictions(qp: QP) -> Iterator[QP]:
    """Copies of `qp` with member 1 made infeasible, in each way that its blocks allow."""

    def copy() -> dict[str, Any]:
        return {name: tensor.clone() for name, tensor in qp.present().items()}

    if qp.G is not None:
        data = copy()
        data["G"][1, 1], data["h"][1, 1] = -data["G"][1, 0], -data["h"][1, 0] - 2
        yield QP(**data)
    if qp.A is not None:
        data = copy()
        if bound := next((name for name in ("lb", "ub") if name in data), None):
            data["A"][1, 0] = 1
            data["b"][1, 0] = data[bound][1].sum() + (-3 if bound == "lb" else 3)
        else:
            data["A"][1, 1], data["b"][1, 1] = data["A"][1, 0], data["b"][1, 0] + 2
        yield QP(**data)
    elif qp.lb is not None and qp.ub is not None:
        data = copy()
        data["lb"][1, 0] = data["ub"][1, 0] + 2
        yield QP(**data)
