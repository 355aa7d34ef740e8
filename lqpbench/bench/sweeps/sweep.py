"""Running named units of work into a store, here or on Dask, and resuming after any stop."""

import sys
import time
from collections.abc import Callable, Generator, Mapping
from contextlib import closing

from lqpbench.bench.stored.results import Row
from lqpbench.bench.stored.store import Store
from lqpbench.bench.sweeps.units import Unit, Work, entered, run_unit


def show_progress(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def run_sweep(
    store: Store,
    units: Mapping[str, Unit],
    work: Work[Unit],
    scheduler: str | None = None,
    progress: Callable[[str], None] = show_progress,
) -> None:
    """Store `work(unit)` for each unit that the store lacks. The caller then calls `finish`.

    Each row gains the name of its `machine`. If `work` is also a context manager, it is entered
    around the whole sweep here, and around each unit on Dask, where it and the units must pickle.
    """
    pending = {name: unit for name, unit in units.items() if name not in store.results.units}
    done = len(units) - len(pending)
    if not pending:
        progress(f"{store.folder} already holds all of this run; to repeat it, use another --out.")
        return
    if done:
        progress(f"Resuming {store.folder}: {done} of {len(units)} done.")
    if scheduler is None:
        outcomes = _run_here(pending, work, progress)
    else:
        from lqpbench.bench.sweeps.cluster import run_on_cluster

        outcomes = run_on_cluster(pending, work, scheduler, store.results, progress)
    start = time.monotonic()
    try:
        with closing(outcomes):
            for name, rows in outcomes:
                store.add(name, rows)
                done += 1
                progress(f"[{done}/{len(units)}] {name}: stored, {time.monotonic() - start:.0f} s")
    except KeyboardInterrupt:
        progress(f"\n{store.folder} holds {done} of {len(units)}; the same command resumes.")
        raise


def _run_here(
    units: Mapping[str, Unit], work: Work[Unit], progress: Callable[[str], None]
) -> Generator[tuple[str, list[Row]], None, None]:
    with entered(work):
        for name, unit in units.items():
            progress(f"{name} ...")
            yield name, run_unit(work, unit)
