"""`lqpbench verify`: check layers, print the findings, and store them."""

import argparse
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lqpbench.cli.options.values import PATHS, path
from lqpbench.qp.errors import InputError

if TYPE_CHECKING:
    from lqpbench.bench.stored.store import Store

_JUNIT = "junit.xml"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "layers",
        nargs="*",
        metavar="LAYER",
        help="a registered name, module:callable or file.py:callable (default: lqp)",
    )
    add("--all", action="store_true", help="also check every registered layer that is installed")
    add(
        "--problems",
        **PATHS,
        help="your own QPs (problem files, recordings or folders), in place of the generated ones",
    )
    add(
        "--accuracy",
        type=float,
        help="the relative error allowed in float64 (default: what the layer declares, or 2e-4)",
    )
    add(
        "--tol",
        type=float,
        help="the solver tolerance (default: 1e-10 for peers and admm-*, else the layer's own)",
    )
    add(
        "--skip",
        action="append",
        default=[],
        metavar="CHECK",
        help="leave out a check, such as infeasible; repeat it, or use commas",
    )
    add("--seed", type=int, default=0, help="chooses the generated problems (default: 0)")
    add(
        "--timeout",
        type=float,
        default=60.0,
        metavar="SECONDS",
        help="after which one call counts as a hang; a first call gets longer (default: 60)",
    )
    add(
        "--out",
        type=path,
        metavar="DIR",
        help="for results.json, index.html, junit.xml and scripts (default: results/verify-N)",
    )
    parser.epilog = "Exit status: 0 if every layer passes, 1 if one does not, 2 for a usage error."


def run(arguments: argparse.Namespace) -> int:
    from lqpbench.bench.stored.environment import describe_environment
    from lqpbench.bench.stored.results import write_atomically
    from lqpbench.bench.stored.store import open_store
    from lqpbench.report.verify.junit import render_junit
    from lqpbench.report.write import write_report
    from lqpbench.verify.api import check_layer, check_settings, skipped_checks
    from lqpbench.verify.rows import SCRIPTS, rows_from

    options = {name: getattr(arguments, name) for name in ("accuracy", "tol", "seed", "timeout")}
    check_settings(**options)
    if skip := skipped_checks(arguments.skip):
        options["skip"] = list(skip)
    versions = _versions(arguments)
    problems, data = _problems(arguments)
    reports = []
    with open_store(
        arguments.out,
        kind="verify",
        label="verify",
        settings={"layers": list(versions), **options, **data},
        environment=describe_environment(layers=versions),
        seeds=[arguments.seed],
    ) as store:
        _forget_verdicts(store)
        for number, name in enumerate(versions, 1):
            print(f"[{number}/{len(versions)}] checking {name}", file=sys.stderr, flush=True)
            reports.append(report := check_layer(name, problems=problems, **options))
            print(report, flush=True)
            if scripts := report.save_scripts(store.folder / SCRIPTS):
                print(f"  Reproduce it with: python {scripts[0]}")
            store.add(name, rows_from(report))
        store.finish(verdicts={each.layer: each.verdict for each in reports}, passed=all(reports))
        write_atomically(store.folder / _JUNIT, render_junit(reports))
        print(f"Report: {write_report(store.results, store.folder)}")
    return 0 if all(reports) else 1


def _versions(arguments: argparse.Namespace) -> dict[str, str | None]:
    """The layers to check. One that was named must be installed; `--all` skips the absent."""
    from lqpbench.adapters.registry import layer_names
    from lqpbench.verify.api import installed_adapter

    names = [name.strip() for word in arguments.layers for name in word.split(",")]
    for name in layer_names() if arguments.all else ():
        try:
            installed_adapter(name)
        except InputError as error:
            print(f"skipped: {error}", file=sys.stderr)
        else:
            names.append(name)
    return {name: installed_adapter(name).version() for name in names or ["lqp"]}


def _problems(arguments: argparse.Namespace) -> tuple[Any, dict[str, Any]]:
    """The user's problems or None, and the settings that describe them."""
    from lqpbench.bench.stored.environment import fingerprint
    from lqpbench.problems.qp_files import find_problems
    from lqpbench.verify.plans.own import name_problems

    if not arguments.problems:
        return None, {"data": f"Generated problems with known solutions, seed {arguments.seed}."}
    problems = name_problems(arguments.problems)
    found = find_problems(arguments.problems)
    files = {name: fingerprint([found[name]]) for name in problems.problems}
    return problems, {"data": f"The problems in {len(found)} file(s).", "files": files}


def _forget_verdicts(store: "Store") -> None:
    """The same command checks afresh, since the code behind a layer may have changed unseen."""
    from lqpbench.verify.rows import SCRIPTS

    # If this run is cut short, CI must not pick up the last one's verdict.
    (store.folder / _JUNIT).unlink(missing_ok=True)
    for row in store.results.rows:
        if script := row.get("script"):
            (store.folder / SCRIPTS / Path(script).name).unlink(missing_ok=True)
    results = store.results
    results.rows, results.units, results.extra, results.complete = [], [], {}, False
