"""`lqpbench gate`: compare two sets of results, or two commits, and fail on a regression."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from lqpbench.bench.gate.limits import FEWEST_PAIRS
from lqpbench.cli.options.values import PATHS, count, list_of, number, path, positive
from lqpbench.qp.errors import InputError

if TYPE_CHECKING:
    from lqpbench.bench.gate.figures import ResultSet

_REGRESSION = 1
_SIDES = ("base", "head")
_GIT_DEFAULTS = {
    "layers": ["lqp"],
    "suite": ["paper"],
    "sizes": [10, 100],
    "batch": 32,
    "problems": None,
    "trials": 30,
    "threads": None,
    "timeout": 120.0,
}
_pairs = number(int, lambda value: value >= FEWEST_PAIRS, f"at least {FEWEST_PAIRS} trials")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("base", metavar="BASE", help="a folder of bench results, or one of asv's result files")
    add("head", metavar="HEAD", nargs="?", help="the same, for the change under test")
    add(
        "--interleaved",
        action="store_true",
        help="judge times too: both sets were measured in turns on one machine (asv continuous)",
    )
    add(
        "--allow-known-failures",
        action="store_true",
        help="pass a benchmark that fails in BASE as well",
    )
    add("--out", type=path, metavar="DIR", help="also write the summary, and what --git measured")
    add = parser.add_argument_group("comparing commits").add_argument
    add(
        "--git",
        action="store_true",
        help="BASE and HEAD are commits of this repository: measure both now, in turns "
        "(default HEAD: the working tree)",
    )
    add("--layers", **list_of(str, "NAME"), help="yours as module:callable (default: lqp)")
    add("--suite", **list_of(str, "SUITE"), help="as for bench (default: paper)")
    add("--sizes", **list_of(count, "N"), help="default: 10,100")
    add("--batch", type=count, metavar="N", help="default: 32")
    add(
        "--problems",
        **PATHS,
        help="your own QPs, in place of suites",
    )
    add("--trials", type=_pairs, metavar="N", help="pairs of timings for each case (default: 30)")
    add("--threads", type=count, metavar="N", help="default: all physical cores")
    add("--timeout", type=positive, metavar="SECONDS", help="for one pass (default: 120)")


def run(arguments: argparse.Namespace) -> int:
    _refuse_conflicts(arguments)

    from lqpbench.bench.gate.judging import judge
    from lqpbench.bench.gate.loading import load_set
    from lqpbench.report.gate.page import gate_page
    from lqpbench.report.pages.markdown import render_markdown

    if arguments.git:
        labels, (base, head) = _measure_commits(arguments)
    else:
        labels = [arguments.base, arguments.head]
        base, head = (load_set(Path(label)) for label in labels)
    verdict = judge(base, head, arguments.interleaved, arguments.allow_known_failures)
    page = gate_page(verdict, *labels)
    print(render_markdown(page).encode(errors="replace").decode(), end="")
    if arguments.out:
        from lqpbench.report.write import write_page

        write_page(page, arguments.out)
    return 0 if verdict.passed else _REGRESSION


def _refuse_conflicts(arguments: argparse.Namespace) -> None:
    given = [name for name in _GIT_DEFAULTS if getattr(arguments, name) is not None]
    if not arguments.git and arguments.head is None:
        raise InputError("HEAD is missing; give two sets of results, or --git and a commit.")
    if not arguments.git and given:
        raise InputError(f"--{given[0]} chooses what --git measures; add --git, or leave it out.")
    if arguments.problems and (clash := [f for f in given if f in ("suite", "sizes", "batch")]):
        raise InputError(f"--problems takes the problems as they are; leave out --{clash[0]}.")
    if out := arguments.out:
        from lqpbench.report.write import refuse_strangers_files

        refuse_strangers_files(out)
        folders = [out, *(out / side for side in _SIDES if arguments.git)]
        if out.is_file() or any((folder / "results.json").exists() for folder in folders):
            raise InputError(f"{out} is a file, or already holds results; choose another --out.")


def _measure_commits(arguments: argparse.Namespace) -> tuple[list[str], list["ResultSet"]]:
    from lqpbench.bench.gate.trees import source_tree

    trees = [source_tree(arguments.base), source_tree(arguments.head)]
    folders = [_make_folder(arguments.out / side) for side in _SIDES if arguments.out]

    from lqpbench.bench.gate.cases import SEED, named_suite
    from lqpbench.bench.gate.figures import ResultSet
    from lqpbench.bench.gate.from_bench import bench_benchmarks
    from lqpbench.bench.gate.interleaved import measure_in_turns
    from lqpbench.bench.measuring.plan import Plan
    from lqpbench.bench.stored.environment import available_cores
    from lqpbench.bench.stored.results import save_results
    from lqpbench.bench.stored.rows import disturbance
    from lqpbench.bench.sweeps.suites import file_suite
    from lqpbench.bench.sweeps.sweep import show_progress
    from lqpbench.native.memory import total_memory

    chosen = {name: getattr(arguments, name) or value for name, value in _GIT_DEFAULTS.items()}
    options = argparse.Namespace(**chosen)
    plan = Plan(
        layers=tuple(options.layers),
        trials=options.trials,
        budget=options.timeout,
        timeout=options.timeout,
        threads=options.threads or available_cores(),
        memory_limit=total_memory() // 3,
    )
    if options.problems:
        suites = [file_suite(options.problems, None, SEED)]
    else:
        suites = [named_suite(name, options.sizes, options.batch) for name in options.suite]
    measured = measure_in_turns(trees, suites, plan, show_progress)
    if warning := disturbance(measured[0]):
        show_progress(warning)
    for results, folder in zip(measured, folders, strict=False):
        save_results(results, folder)
    sets = [ResultSet("lqpbench", dict(bench_benchmarks(results))) for results in measured]
    return [tree.label for tree in trees], sets


def _make_folder(folder: Path) -> Path:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make {folder}: {error.strerror}; choose another --out.") from None
    return folder
