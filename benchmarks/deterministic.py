"""`python -m benchmarks.deterministic DIR` measures the cases of the committed baseline.

They are small, because their figures do not depend on a clock.
"""

import sys
from pathlib import Path

_THREADS = 1
_TIMEOUT_SECONDS = 300.0
_MACHINE_DEPENDENT = {"forward_peak_bytes": None, "backward_peak_bytes": None}
# (suite, n, batch, dtype)
_FOR_EVERY_LAYER = (("paper", 20, 8), ("inequality", 10, 8))
_FOR_OUR_LAYERS = (
    ("paper", 100, 16),
    ("paper", 50, 16, "float32"),
    ("shared-q", 50, 16),
    ("portfolio", 50, 16),
)
_FOR_LQP = (("inequality", 50, 16), ("ill-conditioned", 50, 16))


def measure(folder):
    from lqpbench.adapters.builtin import STANDARD_NAMES
    from lqpbench.adapters.registry import get_adapter
    from lqpbench.bench.gate.cases import SEED
    from lqpbench.bench.stored.environment import describe_environment
    from lqpbench.bench.stored.results import Results, save_results

    from .rows import comparison, job, workload_jobs

    groups = {
        STANDARD_NAMES: _FOR_EVERY_LAYER,
        ("lqp", "admm-fp"): _FOR_OUR_LAYERS,
        ("lqp",): _FOR_LQP,
    }
    rows = []
    for layers, cases in groups.items():
        with comparison(layers, _THREADS, _TIMEOUT_SECONDS) as compare:
            rows += [row for case in cases for row in compare(job(*case))]
            if layers == ("lqp",):
                rows += [row for each in workload_jobs() for row in compare(each)]
    versions = {name: get_adapter(name).version() for name in STANDARD_NAMES}
    results = Results(
        kind="bench",
        environment=describe_environment(_THREADS, versions) | {"machine": ""},
        settings={"data": "Small random problems, some workloads, and the simulated market."},
        seeds=[SEED],
        rows=[row | _MACHINE_DEPENDENT for row in rows],
        complete=True,
        command="make baseline",
    )
    folder.mkdir(parents=True, exist_ok=True)
    save_results(results, folder)


if __name__ == "__main__":
    measure(Path(sys.argv[1]))
