"""Measuring a layer from two source trees in turns, so that both see the same machine."""

import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import asdict, dataclass
from datetime import UTC, datetime

from lqpbench.adapters.isolation import Child, ChildFailure
from lqpbench.bench.accuracy import Reference
from lqpbench.bench.entrant import Entrant
from lqpbench.bench.environment import describe_environment, idle_cores, machine_name
from lqpbench.bench.gate.cases import SEED
from lqpbench.bench.gate.from_bench import TURNS_KEY
from lqpbench.bench.gate.tree_station import TreeStation
from lqpbench.bench.gate.trees import Tree
from lqpbench.bench.plan import Plan, default_tol
from lqpbench.bench.results import Results
from lqpbench.bench.rows import BenchRow
from lqpbench.bench.suites import Job, Suite, tiny_like
from lqpbench.bench.workload import Workload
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
    return Child(TreeStation, layer, tree, threads=plan.threads, memory_limit=plan.memory_limit)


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
    workload = job.load()
    tiny, reference = tiny_like(workload), Reference(workload)
    entrants = [_admit(layer, job, workload, side, plan) for side in sides]
    with ThreadPoolExecutor() as pool:  # Both sides load and compile at once.
        list(pool.map(lambda one: _each([one], lambda each: each.warm_up(tiny)), entrants))
    _each(entrants, Entrant.find_batch)
    for side in sides:
        if side.rows[-1].ok and not side.is_checked:
            _check_origins(layer, side, plan.timeout)
    for trial in range(plan.trials):
        # Going to and fro cancels a steady drift, and any gain from going first.
        _each(entrants if trial % 2 else entrants[::-1], Entrant.take_turn)
    _each(entrants, lambda entrant: entrant.conclude(reference))
    idle = round(idle_cores(), 2)
    for entrant in entrants:
        entrant.row.idle_cores = idle


def _admit(layer: str, job: Job, workload: Workload, side: _Side, plan: Plan) -> Entrant:
    row = BenchRow(
        **job.case._asdict(), layer=layer, layer_tol=default_tol(layer), machine=machine_name()
    )
    side.rows.append(row)

    def ask(_: Entrant) -> None:
        if refusal := side.child.call("refusal", workload, timeout=plan.timeout):
            row.status, row.reason = "unsupported", refusal

    entrant = Entrant(row, side.child, workload, plan)
    _each([entrant], ask)
    return entrant


def _each(entrants: Sequence[Entrant], act: Callable[[Entrant], None]) -> None:
    for entrant in filter(lambda entrant: entrant.row.ok, entrants):
        try:
            act(entrant)
        except ChildFailure as failure:
            entrant.row.status, entrant.row.reason = failure.status, failure.reason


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
