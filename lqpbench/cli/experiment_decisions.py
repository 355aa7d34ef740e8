"""`lqpbench experiment decision-focused`."""

import argparse
from itertools import product

from lqpbench.bench.stored.environment import describe_environment
from lqpbench.bench.stored.store import open_store
from lqpbench.bench.sweeps.sweep import run_sweep, show_progress
from lqpbench.cli.tables.experiment import as_text
from lqpbench.experiments.decisions import plan
from lqpbench.experiments.decisions.learning import run_trial
from lqpbench.experiments.decisions.tasks import TASKS
from lqpbench.report.experiment import decisions
from lqpbench.report.write import write_report


def run(arguments: argparse.Namespace) -> int:
    # Its problems are too small for a second thread to help.
    environment = describe_environment(arguments.threads or 1, {})
    seeds = range(arguments.seed, arguments.seed + (arguments.trials or plan.TRIALS))
    rate = arguments.learning_rate
    training = {
        "steps": arguments.epochs or plan.STEPS,
        "batch": arguments.batch,
        "learning_rates": (rate,) if rate else plan.LEARNING_RATES,
    }
    settings = training | {
        "experiment": plan.NAME,
        "data": "simulated costs of a shortest-path and a knapsack problem, anew for each seed",
        "samples": plan.SAMPLES,
        "strengths": plan.STRENGTHS,
    }
    trials = {
        f"{task} degree={degree} seed={seed}": plan.Trial(
            task=task, degree=degree, seed=seed, threads=environment["threads"], **training
        )
        for seed, task, degree in product(seeds, TASKS, plan.DEGREES)
    }
    with open_store(
        arguments.out,
        kind="experiment",
        label=plan.NAME,
        settings=settings,
        environment=environment,
        seeds=seeds,
    ) as store:
        run_sweep(store, trials, run_trial, arguments.scheduler)
        store.finish()
        page = write_report(store.results, store.folder)
    show_progress(f"Stored in {store.folder}; open {page} for the plots.")
    for case, methods in decisions.by_case(store.results).items():
        print(f"{decisions.verdict(case, methods)}\n{as_text(decisions.table(methods))}\n")
    return 0
