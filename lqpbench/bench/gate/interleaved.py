"""Measuring a layer from two source trees in turns, so that both see the same machine."""

import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import asdict, dataclass
from datetime import UTC, datetime

from lqpbench.bench.gate.cases import SEED
from lqpbench.bench.gate.from_bench import TURNS_KEY
from lqpbench.bench.gate.tree_worker import TreeWorker
from lqpbench.bench.gate.trees import Tree
from lqpbench.bench.measuring.accuracy import Reference
from lqpbench.bench.measuring.layer_run import LayerRun
from lqpbench.bench.measuring.plan import Plan, default_tol
from lqpbench.bench.measuring.workload import Workload
from lqpbench.bench.stored.environment import describe_environment, idle_cores, machine_name
from lqpbench.bench.stored.results import Results
from lqpbench.bench.stored.rows import BenchRow
from lqpbench.bench.sweeps.suites import Job, Suite, tiny_like
from lqpbench.problems.qp_files import Unreadable
from lqpbench.processes.child import Child, ChildFailure
from lqpbench.qp.errors import InputError


@dataclass
class _Side:
    """One layer's process in one tree."""

    tree: Tree
    child: Child
    rows: list[BenchRow]
    is_checked: bool = False


def measure_in_turns(
    trees: Sequence[Tree], suites: Sequence[Suite], plan: Plan, progress: Callable[[str], None]
) -> list[Results]:
    """The `bench` results of each tree. Trial i of one was taken next to trial i of the other."""
    jobs = {name: job for suite in suites for name, job in suite.jobs([None]).items()}
    rows: list[list[BenchRow]] = [[] for _ in trees]
    for layer in plan.layers:
        with ExitStack() as stack:
            sides = [
                _Side(tree, stack.enter_context(_child(layer, tree, plan)), own)
                for tree, own in zip(trees, rows, strict=True)
            ]
            _start(sides)
            for name, job in jobs.items():
                progress(f"{layer}: {name} ...")
                _measure(layer, job, sides, plan)
    turns = uuid.uuid4().hex
    return [_results(*each, suites, plan, turns) for each in zip(trees, rows, strict=True)]


def _child(layer: str, tree: Tree, plan: Plan) -> Child:
    return Child(TreeWorker, layer, tree, threads=plan.threads, memory_limit=plan.memory_limit)


def _start(sides: Sequence[_Side]) -> None:
    """A layer that only head cannot load is a finding. One that base cannot load is a mistake."""
    for side in sides:
        side.child.start()
    try:
        sides[0].child.wait_until_ready()
    except ChildFailure as failure:
        raise InputError(
            f"the layer cannot be loaded from {sides[0].tree.label}, which holds committed files "
            f"only: {failure.reason}"
        ) from None


def _measure(layer: str, job: Job, sides: Sequence[_Side], plan: Plan) -> None:
    if isinstance(job.load, Unreadable):
        raise InputError(job.load.reason)
    workload = job.load()
    tiny, reference = tiny_like(workload), Reference(workload)
    runs = [_admit(layer, job, workload, side, plan) for side in sides]
    with ThreadPoolExecutor() as pool:  # Both sides load and compile at once.
        list(pool.map(lambda one: _each([one], lambda each: each.warm_up(tiny)), runs))
    _each(runs, LayerRun.find_batch)
    for side in sides:
        if side.rows[-1].ok and not side.is_checked:
            _check_origins(layer, side, plan.timeout)
    for trial in range(plan.trials):
        # Going to and fro cancels a steady drift, and any gain from going first.
        _each(runs if trial % 2 else runs[::-1], LayerRun.take_turn)
    _each(runs, lambda run: run.conclude(reference))
    idle = round(idle_cores(), 2)
    for run in runs:
        run.row.idle_cores = idle


def _admit(layer: str, job: Job, workload: Workload, side: _Side, plan: Plan) -> LayerRun:
    row = BenchRow(
        **job.case._asdict(), layer=layer, layer_tol=default_tol(layer), machine=machine_name()
    )
    side.rows.append(row)

    def ask(_: LayerRun) -> None:
        if refusal := side.child.call("refusal", workload, timeout=plan.timeout):
            row.status, row.reason = "unsupported", refusal

    run = LayerRun(row, side.child, workload, plan)
    _each([run], ask)
    return run


def _each(runs: Sequence[LayerRun], act: Callable[[LayerRun], None]) -> None:
    for run in filter(lambda run: run.row.ok, runs):
        try:
            act(run)
        except ChildFailure as failure:
            run.row.status, run.row.reason = failure.status, failure.reason


def _check_origins(layer: str, side: _Side, timeout: float) -> None:
    """If both sides ran the same files, the gate could never fail."""
    own, foreign = side.child.call("origins", timeout=timeout)
    side.child.pause()
    side.is_checked = True
    if foreign:
        raise InputError(
            f"layer {layer!r} of {side.tree.label} loaded {foreign[0]} from the working tree. Name "
            "the layer by a relative path, and put the folder that holds its package on PYTHONPATH."
        )
    if not own:
        raise InputError(
            f"layer {layer!r} loads no code from this repository, so its commits cannot differ; "
            "name your own as --layers module:callable, and do not install a copy of it."
        )


def _results(
    tree: Tree, rows: Sequence[BenchRow], suites: Sequence[Suite], plan: Plan, turns: str
) -> Results:
    files = {k: v for suite in suites for k, v in suite.provenance.get("files", {}).items()}
    data = " ".join(suite.data for suite in suites)
    return Results(
        kind="bench",
        environment=describe_environment(plan.threads, dict.fromkeys(plan.layers, tree.label)),
        settings={"trials": plan.trials, "files": files, "data": data},
        seeds=[SEED],
        rows=[asdict(row) for row in rows],
        complete=True,
        started=datetime.now(UTC).isoformat(timespec="seconds"),
        extra={TURNS_KEY: turns},
    )
