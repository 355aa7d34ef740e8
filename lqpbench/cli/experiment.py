"""`lqpbench experiment`: the paper's Experiments 2 to 4, and decision-focused learning."""

import argparse
import re
from dataclasses import asdict
from datetime import date
from typing import TYPE_CHECKING, Any

from lqpbench.cli.options.sweep import add_sweep_arguments, memory_limit, stored_limits
from lqpbench.cli.options.values import count, list_of, number, path, positive, seed
from lqpbench.experiments.decisions import plan as decisions
from lqpbench.experiments.plan import BATCH, EXPERIMENTS, OWN_LAYER, TRIALS, Effort, plan_trials
from lqpbench.market.options import ReadOptions, add_price_arguments, read_options
from lqpbench.qp.errors import InputError

if TYPE_CHECKING:
    from lqpbench.experiments.portfolios.market import Market

_SPLIT = date(2015, 1, 1)
_LARGEST_SIZE = 10_000
_NOTHING_TRAINED = 1
_DECISION_OPTIONS = (
    "trials",
    "epochs",
    "batch",
    "seed",
    "learning_rate",
    "threads",
    "scheduler",
    "out",
)

_size = number(int, lambda n: 2 <= n <= _LARGEST_SIZE, f"a whole number from 2 to {_LARGEST_SIZE}")
_tolerance = number(float, lambda tol: 0 < tol < 1, "a number between 0 and 1")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "name",
        choices=[*EXPERIMENTS, decisions.NAME],
        help="the paper's Experiment 2, 3 or 4, or a comparison of ways to train through an LP",
    )
    _add_training_arguments(parser)
    add_price_arguments(parser)
    add = parser.add_argument_group("factors and dates").add_argument
    add(
        "--factors",
        type=path,
        metavar="FILE",
        help="daily or weekly factor returns, such as a download from Kenneth French's library "
        "(default: principal components of the prices)",
    )
    add(
        "--split",
        type=_day,
        default=_SPLIT,
        metavar="DATE",
        help=f"weeks that end before this train, and the rest test (default: {_SPLIT})",
    )
    add("--until", type=_day, metavar="DATE", help="leave out the weeks that end after this")
    add_sweep_arguments(parser, unit="trial", step="step", timeout=600.0, folder="NAME")


def _add_training_arguments(parser: argparse.ArgumentParser) -> None:
    def each(setting: str) -> str:
        return ", ".join(f"{getattr(e, setting):g} for {name}" for name, e in EXPERIMENTS.items())

    add = parser.add_argument_group("training").add_argument
    add(
        "--layers",
        **list_of(str, "NAME"),
        help=f"names from `lqpbench layers`, or module:callable (default: {OWN_LAYER})",
    )
    add(
        "--trials",
        type=count,
        metavar="N",
        help=f"default: {TRIALS}, or {decisions.TRIALS} for {decisions.NAME}",
    )
    add(
        "--epochs",
        type=count,
        metavar="N",
        help=f"mini-batch steps (default: {each('steps')}, {decisions.STEPS} for {decisions.NAME})",
    )
    add(
        "--limit",
        **list_of(_limit, "LAYER=TRIALSxSTEPS"),
        help="give a slow layer only the first trials and steps, as in qpth=1x5",
    )
    add(
        "--sizes",
        **list_of(_size, "N"),
        help="numbers of variables for learn-p (default: 250,500,1000); "
        "for a portfolio, how many of the assets to use (default: all)",
    )
    add("--batch", type=count, default=BATCH, metavar="N", help=f"default: {BATCH}")
    add("--seed", type=seed, default=0, help="of the first trial; the next has one more")
    add("--learning-rate", type=positive, metavar="RATE", help=f"default: {each('learning_rate')}")
    add(
        "--tol",
        type=_tolerance,
        help=f"for every layer (default: {OWN_LAYER}'s own, and for the rest {each('tol')})",
    )


def run(arguments: argparse.Namespace) -> int:
    if arguments.name != decisions.NAME:
        return _run_the_paper_s(arguments)
    add_arguments(parser := argparse.ArgumentParser())
    for name, default in vars(parser.parse_args([arguments.name])).items():
        if name not in _DECISION_OPTIONS and getattr(arguments, name) != default:
            flag, *known = (f"--{each.replace('_', '-')}" for each in (name, *_DECISION_OPTIONS))
            raise InputError(
                f"{decisions.NAME} has no use for {flag}; it takes {', '.join(known)}."
            )
    from lqpbench.cli import experiment_decisions

    return experiment_decisions.run(arguments)


def _run_the_paper_s(arguments: argparse.Namespace) -> int:
    from lqpbench.adapters.registry import get_adapter
    from lqpbench.bench.stored.environment import describe_environment
    from lqpbench.bench.stored.store import open_store
    from lqpbench.bench.sweeps.sweep import run_sweep, show_progress
    from lqpbench.cli.tables.experiment import summary
    from lqpbench.experiments.rows import trial_rows
    from lqpbench.experiments.runner import Baselines, Runner
    from lqpbench.experiments.summary import out_of_sample
    from lqpbench.report.write import write_report

    efforts = _efforts(arguments)
    versions = {name: get_adapter(name).version() for name in efforts}
    environment = describe_environment(arguments.threads, versions)
    market = _market(arguments)
    settings = _settings(arguments, efforts, market)
    show_progress("\n".join([settings["data"], *(f"note: {note}" for note in settings["notes"])]))
    trials = plan_trials(
        arguments.name,
        efforts,
        settings["sizes"],
        first_seed=arguments.seed,
        batch=arguments.batch,
        tol=arguments.tol,
        learning_rate=settings["learning_rate"],
    )
    units: dict[str, Any] = {"baselines": Baselines(next(iter(trials.values())))} if market else {}
    runner = Runner(
        market,
        threads=environment["threads"],
        timeout=arguments.timeout,
        memory_limit=memory_limit(arguments),
        progress=show_progress,
    )
    with open_store(
        arguments.out,
        kind="experiment",
        label=arguments.name,
        settings=settings,
        environment=environment,
        seeds=sorted({trial.seed for trial in trials.values()}),
    ) as store:
        run_sweep(store, units | trials, runner, arguments.scheduler)
        store.finish(**({"out_of_sample": out_of_sample(store.results)} if market else {}))
        page = write_report(store.results, store.folder)
    show_progress(f"Stored in {store.folder}; open {page} for the plots.")
    print(summary(store.results))
    return 0 if any(row.status == "ok" for row in trial_rows(store.results)) else _NOTHING_TRAINED


def _efforts(arguments: argparse.Namespace) -> dict[str, Effort]:
    full = Effort(arguments.trials or TRIALS, arguments.epochs or EXPERIMENTS[arguments.name].steps)
    efforts = dict.fromkeys(arguments.layers or [OWN_LAYER], full)
    for layer, limit in arguments.limit or ():
        if layer not in efforts:
            raise InputError(f"--limit names {layer!r}, which is not run; add it to --layers.")
        efforts[layer] = Effort(*map(min, full, limit))
    return efforts


def _market(arguments: argparse.Namespace) -> "Market | None":
    from lqpbench.experiments.portfolios.market import load_market

    if EXPERIMENTS[arguments.name].sizes:
        return None
    options = read_options(arguments)
    if not arguments.prices and (arguments.factors or options != ReadOptions()):
        raise InputError("--factors and the options for market files need prices; add --prices.")
    if len(sizes := arguments.sizes or [None]) > 1:
        raise InputError(f"{arguments.name} runs on one market; give --sizes one number.")
    market = load_market(
        arguments.prices,
        arguments.factors,
        options,
        split=arguments.split,
        until=arguments.until,
        assets=sizes[0],
    )
    return market.with_garch() if arguments.name == "min-variance" else market


def _settings(
    arguments: argparse.Namespace, efforts: dict[str, Effort], market: "Market | None"
) -> dict[str, Any]:
    from lqpbench.bench.stored.environment import fingerprint

    experiment = EXPERIMENTS[arguments.name]
    files = [file for file in (arguments.prices, arguments.factors) if file]
    settings = {
        "experiment": arguments.name,
        "layers": list(efforts),
        "efforts": {layer: effort._asdict() for layer, effort in efforts.items()},
        "batch": arguments.batch,
        "learning_rate": arguments.learning_rate or experiment.learning_rate,
        "tol": arguments.tol,
        **stored_limits(arguments),
        "simulated": not (market and files),
    }
    if market is None:
        dated = arguments.until or arguments.split != _SPLIT
        unused = files or dated or read_options(arguments) != ReadOptions()
        return settings | {
            "sizes": arguments.sizes or experiment.sizes,
            "data": "simulated problems: drawn as in the paper, anew for each seed",
            "notes": ["learn-p uses no market, so those options were ignored."] if unused else [],
        }
    return settings | {
        "sizes": [market.returns.shape[1]],
        "data": market.description,
        "notes": market.notes,
        "split": arguments.split.isoformat(),
        "files": {file.name: fingerprint([file]) for file in files},
        "read_options": asdict(read_options(arguments)),
    }


def _limit(text: str) -> tuple[str, Effort]:
    if match := re.fullmatch(r"(.+)=([1-9]\d*)x([1-9]\d*)", text):
        return match[1], Effort(int(match[2]), int(match[3]))
    raise argparse.ArgumentTypeError(f"expected LAYER=TRIALSxSTEPS, as in qpth=1x5, not {text!r}")


def _day(text: str) -> date:
    """2015-01-01; 2015-01 and 2015 mean the same."""
    padded = text + "-01" * (2 - text.count("-")) if len(text) in (4, 7) else text
    try:
        return date.fromisoformat(padded)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected a date such as {_SPLIT}, not {text!r}"
        ) from None
