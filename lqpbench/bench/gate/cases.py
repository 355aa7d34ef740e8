"""The seeded problems that are tracked from commit to commit."""

from collections.abc import Sequence

from lqpbench.bench.sweeps.suites import SUITES, Suite, generated_suite, portfolio_suite
from lqpbench.market.options import ReadOptions
from lqpbench.qp.errors import InputError

SEED = 0


def named_suite(name: str, sizes: Sequence[int], batch: int, dtype: str = "float64") -> Suite:
    """One of `SUITES`; "portfolio" is on the simulated market."""
    if name not in SUITES:
        raise InputError(f"--suite is {name!r}; choose from {', '.join(SUITES)}.")
    if name == "portfolio":
        return portfolio_suite(None, ReadOptions(), sizes, batch, dtype, SEED)
    return generated_suite(name, sizes, batch, dtype, SEED)
