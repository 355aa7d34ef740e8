"""The options that `bench` and `experiment` share: where a sweep runs, and under what limits."""

import argparse
import math

from lqpbench.cli.options.values import count, path, positive


def add_sweep_arguments(
    parser: argparse.ArgumentParser, *, unit: str, step: str, timeout: float, folder: str
) -> None:
    """`unit` names what is stored at once, and `step` what `--timeout` limits."""
    add = parser.add_argument_group("how to run").add_argument
    add("--threads", type=count, metavar="N", help="for each layer (default: all physical cores)")
    add(
        "--timeout",
        type=positive,
        default=timeout,
        metavar="SECONDS",
        help=f"stop a layer if one {step} takes longer (default: {timeout:g})",
    )
    add(
        "--memory-limit",
        type=positive,
        metavar="GIB",
        help="stop a layer that uses more (default: half of the machine's memory)",
    )
    add("--scheduler", metavar="ADDRESS", help=f"run the {unit}s on this Dask scheduler's workers")
    add(
        "--out",
        type=path,
        metavar="DIR",
        help="where results.json and index.html go; an unfinished run there is resumed "
        f"(default: results/{folder}-N)",
    )


def memory_limit(arguments: argparse.Namespace) -> int:
    """In bytes."""
    return math.ceil(_gibibytes(arguments) * 2**30)


def stored_limits(arguments: argparse.Namespace) -> dict[str, float]:
    return {"timeout": arguments.timeout, "memory_limit_gib": _gibibytes(arguments)}


def _gibibytes(arguments: argparse.Namespace) -> float:
    from lqpbench.native.memory import total_memory

    # The total moves a little from boot to boot, which must not stop a sweep from resuming.
    return arguments.memory_limit or round(total_memory() / 2**30) / 2
