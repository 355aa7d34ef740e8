"""The seeded problems that are tracked from commit to commit."""

from collections.abc import Sequence

from lqpbench.bench.gate.limits import TRACKED_WORKLOADS
from lqpbench.bench.sweeps.suites import (
    SUITES,
    Suite,
    generated_suite,
    portfolio_suite,
    workload_suite,
)
from lqpbench.market.options import ReadOptions
from lqpbench.qp.errors import InputError

SEED = 0


def named_suite(name: str, sizes: Sequence[int], batch: int, dtype: str = "float64") -> Suite:
    """One of `SUITES`, with "portfolio" on the simulated market, or the tracked "workloads"."""
    if name == "workloads":
        return workload_suite(TRACKED_WORKLOADS, None, None, SEED)
    if name not in SUITES:
        raise InputError(f"--suite is {name!r}; choose from workloads, {', '.join(SUITES)}.")
    if name == "portfolio":
        return portfolio_suite(None, ReadOptions(), sizes, batch, dtype, SEED)
    return generated_suite(name, sizes, batch, dtype, SEED)
