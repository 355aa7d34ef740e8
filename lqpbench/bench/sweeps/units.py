"""One unit of a sweep's work, which runs in the same way here and on a Dask worker."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

from lqpbench.bench.stored.environment import machine_name
from lqpbench.bench.stored.results import Row

Unit = TypeVar("Unit")
Work = Callable[[Unit], list[Row]]


def entered(work: Any) -> AbstractContextManager[Any]:
    return work if isinstance(work, AbstractContextManager) else nullcontext()


def run_unit(work: Work[Unit], unit: Unit) -> list[Row]:
    return [{**row, "machine": machine_name()} for row in work(unit)]
