"""Rows of `lqpbench bench` at the full batch, for the figures that need no clock."""

from lqpbench.bench.gate.cases import named_suite
from lqpbench.bench.measuring.comparison import Comparison
from lqpbench.bench.measuring.plan import Plan
from lqpbench.native.memory import total_memory


def comparison(layers, threads, timeout):
    """One trial, and a budget so large that no layer's batch is cut for time."""
    limits = {"budget": timeout, "timeout": timeout, "memory_limit": total_memory() // 2}
    return Comparison(Plan(layers=tuple(layers), trials=1, threads=threads, tunes=False, **limits))


def workload_jobs():
    return named_suite("workloads", (), 0).jobs([None]).values()


def job(suite, n, batch, dtype="float64", tol=None):
    (only,) = named_suite(suite, [n], batch, dtype).jobs([tol]).values()
    return only
