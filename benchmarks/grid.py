"""What asv runs. LQPBENCH_GRID picks a grid, and LQPBENCH_LAYERS the layers."""

import itertools
import os
from dataclasses import dataclass, replace

from lqpbench.adapters.builtin import STANDARD_NAMES
from lqpbench.bench.gate.limits import TRACKED_WORKLOADS

SUITE = "paper"
# asv's own version hashes a method's text. Raise this when the problems or the measuring change.
VERSION = "1"


@dataclass(frozen=True)
class Grid:
    """The axes of asv's parameters.

    Attributes:
        timed: if given, the only (n, batch, tol) that are timed, because each costs an import of
            torch. The first alone has a `peakmem_`.
        repeat: asv's fewest samples, most samples, and seconds after which the fewest will do.
        timeout: seconds for one benchmark of one case.
    """

    sizes: tuple[int, ...]
    batches: tuple[int, ...]
    tols: tuple[float, ...]
    layers: tuple[str, ...] = STANDARD_NAMES
    workloads: tuple[str, ...] = TRACKED_WORKLOADS
    timed: tuple[tuple[int, int, float], ...] = ()
    repeat: tuple[int, int, float] = (10, 50, 0.3)
    timeout: float = 300.0

    @property
    def params(self):
        return [list(axis) for axis in (self.layers, self.sizes, self.batches, self.tols)]

    @property
    def cases(self):
        return list(itertools.product(self.sizes, self.batches, self.tols))

    @property
    def peakmem_params(self):
        if not self.timed:
            return self.params
        return [list(self.layers), *([value] for value in self.timed[0])]

    def includes(self, *case):
        return not self.timed or case in self.timed


_GRIDS = {
    "default": Grid(
        (10, 100), (1, 16), (1e-3, 1e-5), timed=((100, 16, 1e-5), (100, 16, 1e-3), (10, 1, 1e-5))
    ),
    "smoke": Grid((10,), (16,), (1e-5,), layers=("lqp",), workloads=("barriernet_2d",)),
    "paper": Grid((10, 50, 100, 250, 500, 1000), (128,), (1e-1, 1e-3, 1e-5), timeout=4 * 3600.0),
}


def _chosen_grid():
    name = os.environ.get("LQPBENCH_GRID") or "default"
    if name not in _GRIDS:
        raise SystemExit(f"LQPBENCH_GRID is {name!r}; choose from {', '.join(_GRIDS)}.")
    layers = os.environ.get("LQPBENCH_LAYERS", "").replace(",", " ").split()
    return replace(_GRIDS[name], layers=tuple(layers)) if layers else _GRIDS[name]


GRID = _chosen_grid()


class OnGrid:
    """What every class of benchmarks has in common."""

    params = GRID.params
    param_names = ("layer", "n", "batch", "tol")
    version = VERSION
    timeout = GRID.timeout
