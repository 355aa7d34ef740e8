"""A results folder that one run owns, fills unit by unit, and can resume."""

import itertools
import os
import shlex
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from lqpbench.bench.stored.results import (
    FILE_NAME,
    Results,
    Row,
    as_json,
    load_results,
    save_results,
)
from lqpbench.qp.errors import InputError

_DEFAULT_PARENT = Path("results")
_LOCK_NAME = ".lock"
_SHOWN_DIFFERENCES = 5
_REPORT_FILES = ("index.html", "report.md", "report.csv")


class Store:
    """The results in `folder`. Every change is on disk when its method returns."""

    def __init__(self, folder: Path, results: Results) -> None:
        self.folder = folder
        self.results = results

    def add(self, unit: str, rows: Sequence[Row]) -> None:
        """Record a finished unit of work."""
        self.results.units.append(unit)
        self.results.rows.extend(as_json(rows))
        save_results(self.results, self.folder)

    def finish(self, **extra: Any) -> None:
        """Mark the run complete. Keywords become top-level keys of the file."""
        self.results.extra.update(as_json(extra))
        self.results.complete = True
        save_results(self.results, self.folder)


@contextmanager
def open_store(
    out: str | Path | None,
    *,
    kind: str,
    label: str,
    settings: dict[str, Any],
    environment: dict[str, Any],
    seeds: Sequence[int],
) -> Iterator[Store]:
    """Lock a folder and start its results, or resume them if they are this same run's.

    Without `out`, the folder is `results/LABEL-N`: an unfinished run like this one if there is
    any, else the first number not yet taken.
    """
    wanted = Results(
        kind=kind,
        environment=as_json(environment),
        settings=as_json(settings),
        seeds=as_json(list(seeds)),
        command=_command_line(),
        started=datetime.now(UTC).isoformat(timespec="seconds"),
    )
    with ExitStack() as locks:
        if out is None:
            yield _claim_default(label, wanted, locks)
        else:
            yield _claim(Path(out), wanted, locks)


def differences(stored: Any, wanted: Any, name: str = "") -> list[str]:
    """Each place where two JSON values differ, in words."""
    if isinstance(stored, dict) and isinstance(wanted, dict):
        return [
            difference
            for key in {**stored, **wanted}
            for difference in differences(stored.get(key), wanted.get(key), f"{name}.{key}")
        ]
    return [] if stored == wanted else [f"{name[1:]} is {stored!r} there and {wanted!r} here"]


def refuse_to_overwrite_a_report(folder: Path) -> None:
    if taken := [name for name in _REPORT_FILES if (folder / name).exists()]:
        raise InputError(
            f"{folder} holds a file {taken[0]} that this would overwrite; choose another --out."
        )


def _claim_default(label: str, wanted: Results, locks: ExitStack) -> Store:
    folders = (_DEFAULT_PARENT / f"{label}-{number}" for number in itertools.count(1))
    while (folder := next(folders)).exists():
        with ExitStack() as attempt:
            try:
                store = _claim(folder, wanted, attempt)
            except InputError:
                continue
            if not store.results.complete:
                locks.push(attempt.pop_all())
                return store
    return _claim(folder, wanted, locks)


def _claim(folder: Path, wanted: Results, locks: ExitStack) -> Store:
    _lock(folder, locks)
    if (folder / FILE_NAME).exists():
        stored = load_results(folder)
        _refuse_mixing(folder, stored, wanted)
        return Store(folder, stored)
    refuse_to_overwrite_a_report(folder)
    save_results(wanted, folder)
    return Store(folder, wanted)


def _lock(folder: Path, locks: ExitStack) -> None:
    """The system lets go of the lock however the process ends."""
    path = folder / _LOCK_NAME
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"cannot use {folder} as the results folder: {error.strerror}; choose another --out."
        ) from None
    try:
        locks.enter_context(FileLock(path).acquire(timeout=0))
    except Timeout:
        raise InputError(
            f"another run is writing to {folder}; wait for it to end, or choose another --out."
        ) from None
    except (OSError, NotImplementedError):
        print(f"warning: {folder} cannot be locked; start only one run on it.", file=sys.stderr)
    else:
        locks.callback(_remove_quietly, path)


def _remove_quietly(path: Path) -> None:
    with suppress(OSError):  # Windows refuses while it is held, and filelock removes it there.
        path.unlink()


def _refuse_mixing(folder: Path, stored: Results, wanted: Results) -> None:
    if stored.kind != wanted.kind:
        found = [f"they are from `lqpbench {stored.kind}`"]
    else:
        found = differences(_identity(stored), _identity(wanted))
    if found:
        raise InputError(
            f"{folder} holds the results of a different run: "
            f"{'; '.join(found[:_SHOWN_DIFFERENCES])}. Nothing was changed. Choose another --out, "
            "leave --out off to get a new folder, or delete this one to measure again."
        )


def _identity(results: Results) -> dict[str, Any]:
    return {**results.environment, "settings": results.settings, "seeds": results.seeds}


def _command_line() -> str:
    """The command as typed, with each absolute path cut to its base name."""
    words = []
    for word in sys.argv[1:]:
        flag, equals, value = word.partition("=") if word.startswith("--") else ("", "", word)
        words.append(flag + equals + (Path(value).name if os.path.isabs(value) else value))
    return shlex.join(["lqpbench", *words])
