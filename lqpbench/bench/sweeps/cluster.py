"""Running a sweep's units on Dask workers: one unit on each worker at a time."""

import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Generator, Mapping
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import Any

from lqpbench.adapters.registry import get_adapter
from lqpbench.bench.stored.environment import describe_hardware, machine_name, software_versions
from lqpbench.bench.stored.results import Results, Row, as_json
from lqpbench.bench.stored.store import differences
from lqpbench.bench.sweeps.units import Unit, Work, entered, run_unit
from lqpbench.qp.errors import InputError

try:
    import distributed
except ImportError:
    raise InputError("--scheduler needs Dask; run `pip install 'distributed>=2024.8'`.") from None

_CONNECT_SECONDS = 10
_POLL_SECONDS = 1
_ATTEMPTS = 3
# Two sweeps may share a worker, and their timings must not overlap.
_WORKER_IS_TIMING = threading.Lock()

_Outcomes = Generator[tuple[str, list[Row]], None, None]


def run_on_cluster(
    units: Mapping[str, Unit],
    work: Work[Unit],
    address: str,
    results: Results,
    progress: Callable[[str], None],
) -> _Outcomes:
    """Yield each unit's name and rows as it ends, and note the workers' hardware in `results`."""
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise InputError(
            f"cannot reach a Dask scheduler at {address} ({error}); "
            "start one with `dask scheduler`, and pass the address that it prints."
        ) from None
    with client:
        yield from _Dispatcher(client, units, work, results, progress).run()


class _Dispatcher:
    """Pins each unit to an idle worker, whatever that worker's thread count."""

    def __init__(
        self,
        client: Any,
        units: Mapping[str, Any],
        work: Work[Any],
        results: Results,
        progress: Callable[[str], None],
    ) -> None:
        self._client, self._units, self._work = client, units, work
        self._results, self._progress = results, progress
        self._waiting = deque(units)
        self._running: dict[str, tuple[str, Any]] = {}
        self._attempts: Counter[str] = Counter()
        self._paused: set[str] = set()

    def run(self) -> _Outcomes:
        while self._waiting or self._running:
            try:
                self._dispatch()
            except (OSError, RuntimeError, CancelledError):
                raise InputError(
                    "the Dask scheduler stopped answering. What has finished is stored; "
                    "start the scheduler again, and run the same command."
                ) from None
            for worker in [key for key, (_, future) in self._running.items() if future.done()]:
                yield from self._collect(worker)

    def _dispatch(self) -> None:
        # A lambda travels whole, so the scheduler needs no lqpbench.
        statuses = self._client.run_on_scheduler(
            lambda dask_scheduler: {k: w.status.name for k, w in dask_scheduler.workers.items()}
        )
        workers = set(statuses)
        for worker in self._running.keys() - workers:
            self._retry(worker)
        if not workers:
            self._progress("Waiting for a Dask worker; start one with `dask worker ADDRESS`.")
            self._client.wait_for_workers(1)
            return
        self._leave_paused({worker for worker in workers if statuses[worker] == "paused"}, workers)
        ready = {worker for worker in workers if statuses[worker] == "running"}
        for worker in sorted(ready - self._running.keys())[: len(self._waiting)]:
            name = self._waiting.popleft()
            self._progress(f"{name} on {worker} ...")
            task = _Task(self._work, self._units[name], self._results.environment)
            self._running[worker] = name, self._client.submit(task, workers=[worker], pure=False)
        if not self._running:
            time.sleep(_POLL_SECONDS)
        with suppress(TimeoutError):
            futures = [future for _, future in self._running.values()]
            distributed.wait(futures, timeout=_POLL_SECONDS, return_when="FIRST_COMPLETED")

    def _leave_paused(self, paused: set[str], workers: set[str]) -> None:
        """A worker that is short of memory ends the unit in hand, but starts no other."""
        for worker in paused & self._running.keys():
            name, future = self._running[worker]
            if not self._client.call_stack(keys=[future.key]) and not future.done():
                del self._running[worker]
                future.cancel()
                self._waiting.appendleft(name)
        if paused != self._paused and paused == workers:
            self._progress(
                "Every Dask worker has paused itself for lack of memory. Waiting for one to "
                "resume; restart them with a higher `dask worker --memory-limit`, or start another."
            )
        else:
            for worker in sorted(paused - self._paused):
                self._progress(f"{worker} has paused itself for lack of memory; the others go on.")
        self._paused = paused

    def _collect(self, worker: str) -> _Outcomes:
        name, future = self._running[worker]
        try:
            rows, machine = future.result(timeout=_CONNECT_SECONDS)
        except (distributed.KilledWorker, CancelledError, TimeoutError):
            self._retry(worker)
            return
        del self._running[worker]
        self._results.extra.setdefault("machines", {}).update(machine)
        yield name, rows

    def _retry(self, worker: str) -> None:
        name, future = self._running.pop(worker)
        future.cancel()
        self._attempts[name] += 1
        if self._attempts[name] >= _ATTEMPTS:
            raise InputError(
                f"{_ATTEMPTS} Dask workers died while running {name!r}; see their logs. "
                "What has finished is stored, and the same command resumes."
            )
        self._progress(f"{worker} was lost; {name} will run again.")
        self._waiting.appendleft(name)


class _Task:
    """An object, because Dask would rebuild plain tuples and dicts among a task's arguments."""

    def __init__(self, work: Work[Any], unit: Any, environment: dict[str, Any]) -> None:
        self._work, self._unit, self._environment = work, unit, environment

    def __call__(self) -> tuple[list[Row], dict[str, Any]]:
        self._refuse_other_software()
        with _WORKER_IS_TIMING, entered(self._work):
            rows = run_unit(self._work, self._unit)
        return as_json(rows), {machine_name(): describe_hardware()}

    def _refuse_other_software(self) -> None:
        expected = {key: self._environment[key] for key in ("versions", "layers")}
        try:
            layers = {name: get_adapter(name).version() for name in expected["layers"]}
        except InputError as error:
            raise InputError(
                f"the Dask worker on {machine_name()} cannot load a layer, whose code does not "
                f"travel with the cases: {error}"
            ) from None
        if found := differences({"versions": software_versions(), "layers": layers}, expected):
            raise InputError(
                f"the Dask worker on {machine_name()} runs other software: {'; '.join(found)}. "
                "Install the same versions there, restart it, and run the same command."
            )
