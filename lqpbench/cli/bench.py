"""`lqpbench bench`: time QP layers, and measure their memory and error."""

import argparse
import sys
from typing import TYPE_CHECKING, Any

from lqpbench.bench.measuring.plan import PEER_TOL, Plan
from lqpbench.cli.options.sweep import add_sweep_arguments, memory_limit, stored_limits
from lqpbench.cli.options.values import PATHS, count, list_of, number, positive, seed
from lqpbench.market.options import ReadOptions, add_price_arguments, read_options
from lqpbench.qp.errors import InputError

if TYPE_CHECKING:
    from lqpbench.bench.sweeps.suites import Suite

_SUITES = ("paper", "workloads", "portfolio", "inequality", "shared-q", "ill-conditioned")
_BATCH = 128
_NOTHING_MEASURED = 1
_tolerance = number(
    lambda text: None if text == "default" else float(text),
    lambda value: value is None or 0 < value < 1,
    "a number between 0 and 1, or `default`",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("what to compare").add_argument
    add("--suite", choices=_SUITES, help="default: paper, or portfolio with --prices")
    add("--only", **list_of(str, "NAME"), help="of the suite workloads, run just these")
    add(
        "--problems",
        **PATHS,
        help="your own QPs in place of a suite: problem files, or folders such as `record` writes",
    )
    add(
        "--layers",
        **list_of(str, "NAME"),
        help="names from `lqpbench layers`, or module:callable (default: all)",
    )
    add(
        "--sizes",
        **list_of(count, "N"),
        help="numbers of variables (default: 10,50,100,250; inequality: 10,50,100; "
        "portfolio: all assets)",
    )
    add(
        "--batch",
        type=count,
        metavar="N",
        help=f"problems in a batch (default: {_BATCH}, or a workload's own)",
    )
    add(
        "--tol",
        **list_of(_tolerance, "TOL"),
        help="tolerances for every layer; `default` is lqp's own settings and 1e-5 for the rest",
    )
    add(
        "--dtype",
        choices=("float64", "float32"),
        help="default: float64, or a workload's or a recording's own",
    )
    add("--seed", type=seed, default=0, help="of the problems and cotangents (default: 0)")
    _add_measuring_arguments(parser)
    add_sweep_arguments(parser, unit="case", step="pass", timeout=120.0, folder="SUITE")
    add_price_arguments(parser)


def _add_measuring_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("how to measure").add_argument
    add("--trials", type=count, default=7, metavar="N", help="timed passes (default: 7)")
    add(
        "--budget",
        type=positive,
        default=0.4,
        metavar="SECONDS",
        help="a layer whose pass takes longer runs a smaller batch, and is marked; the fastest "
        "layer may take 20 times this (default: 0.4)",
    )


def run(arguments: argparse.Namespace) -> int:
    _refuse_conflicts(arguments)

    from lqpbench.adapters.registry import get_adapter, layer_names

    versions = {name: get_adapter(name).version() for name in arguments.layers or layer_names()}

    from lqpbench.bench.measuring.comparison import Comparison
    from lqpbench.bench.stored.environment import describe_environment
    from lqpbench.bench.stored.rows import bench_rows
    from lqpbench.bench.stored.store import open_store
    from lqpbench.bench.sweeps.sweep import run_sweep, show_progress
    from lqpbench.cli.tables.bench import summary
    from lqpbench.report.write import write_report

    plan, suite = _plan(arguments, tuple(versions)), _suite(arguments)
    show_progress(suite.data)
    show_steps = sys.stderr.isatty() and arguments.scheduler is None
    with open_store(
        arguments.out,
        kind="bench",
        label=suite.name,
        settings=_settings(arguments, plan, suite),
        environment=describe_environment(plan.threads, versions),
        seeds=[arguments.seed],
    ) as store:
        comparison = Comparison(plan, _show_step if show_steps else None)
        run_sweep(store, suite.jobs(arguments.tol or [None]), comparison, arguments.scheduler)
        store.finish()
        page = write_report(store.results, store.folder)
    show_progress(f"Stored in {store.folder}; open {page} for the plots.")
    print(summary(store.results))
    return 0 if any(row.ok for row in bench_rows(store.results)) else _NOTHING_MEASURED


def _refuse_conflicts(arguments: argparse.Namespace) -> None:
    if arguments.problems:
        for flag in ("suite", "only", "sizes", "batch", "prices"):
            if getattr(arguments, flag) is not None:
                raise InputError(f"--problems takes the problems as they are; leave out --{flag}.")
    if arguments.only and arguments.suite != "workloads":
        raise InputError("--only chooses among workloads; add --suite workloads.")
    if arguments.sizes and arguments.suite == "workloads":
        raise InputError("each workload has its own size; leave out --sizes, or use --only.")
    if arguments.prices and arguments.suite not in (None, "portfolio"):
        raise InputError(f"suite {arguments.suite} uses no --prices; pass --suite portfolio.")
    if not arguments.prices and read_options(arguments) != ReadOptions():
        raise InputError("an option for reading a market file was given without one; add --prices.")
    if {None, PEER_TOL} <= set(arguments.tol or ()):
        raise InputError("--tol has both `default` and 1e-5, which are one case; keep one.")


def _plan(arguments: argparse.Namespace, layers: tuple[str, ...]) -> Plan:
    from lqpbench.bench.stored.environment import available_cores

    return Plan(
        layers=layers,
        trials=arguments.trials,
        budget=arguments.budget,
        timeout=arguments.timeout,
        threads=arguments.threads or available_cores(),
        memory_limit=memory_limit(arguments),
    )


def _suite(arguments: argparse.Namespace) -> "Suite":
    from lqpbench.bench.sweeps import suites

    if arguments.problems:
        return suites.file_suite(arguments.problems, arguments.dtype, arguments.seed)
    if arguments.suite == "workloads":
        return suites.workload_suite(
            arguments.only, arguments.batch, arguments.dtype, arguments.seed
        )
    shape = arguments.sizes, arguments.batch or _BATCH, arguments.dtype or "float64", arguments.seed
    if arguments.prices or arguments.suite == "portfolio":
        return suites.portfolio_suite(arguments.prices, read_options(arguments), *shape)
    return suites.generated_suite(arguments.suite or "paper", *shape)


def _settings(arguments: argparse.Namespace, plan: Plan, suite: "Suite") -> dict[str, Any]:
    own_shapes = suite.name in ("files", "workloads")
    return {
        "suite": suite.name,
        "layers": plan.layers,
        "sizes": None if own_shapes else [case.n for case in suite.problems],
        "batch": arguments.batch if own_shapes else arguments.batch or _BATCH,
        "tols": arguments.tol or [None],
        "dtype": arguments.dtype if own_shapes else arguments.dtype or "float64",
        "trials": plan.trials,
        "budget": plan.budget,
        **stored_limits(arguments),
        "files": {},
        **suite.provenance,
        "data": suite.data,
    }


def _show_step(step: str) -> None:
    print(f"\x1b[K  {step}", end="\r", file=sys.stderr, flush=True)
