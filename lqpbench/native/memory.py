"""How much more memory this process may use before the system kills it."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import psutil

_PROCESS = Path("/proc/self")


class _Names(NamedTuple):
    """A control group's files, and the lines of its `memory.stat` that count cached files."""

    limit: str
    usage: str
    cached: tuple[str, str]


_VERSIONS = {
    "cgroup": _Names(
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        ("total_active_file", "total_inactive_file"),
    ),
    "cgroup2": _Names("memory.max", "memory.current", ("active_file", "inactive_file")),
}


def total_memory() -> int:
    """The least of the machine's memory and each enclosing control group's limit."""
    total = psutil.virtual_memory().total
    return min([total, *(limit for limit, _, _ in _limits(total))])


def available_bytes() -> int:
    """The least of what the machine has free and what each enclosing control group has left."""
    machine = psutil.virtual_memory()
    left = (max(0, limit - _used(folder, names)) for limit, folder, names in _limits(machine.total))
    return min([machine.available, *left])


def _limits(total: int) -> Iterator[tuple[int, Path, _Names]]:
    for folder, names in _control_groups(_PROCESS):
        # A group without a limit lacks the file, or says "max", or gives a huge number.
        with suppress(OSError, ValueError):
            if (limit := int((folder / names.limit).read_text())) < total:
                yield limit, folder, names


def _used(folder: Path, names: _Names) -> int:
    """Cached files do not count, since the system drops them before it kills."""
    try:
        used = int((folder / names.usage).read_text())
    except (OSError, ValueError):
        return psutil.Process().memory_info().rss
    with suppress(OSError, ValueError):
        counts = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
        used -= sum(int(counts.get(name, 0)) for name in names.cached)
    return used


@cache
def _control_groups(process: Path) -> list[tuple[Path, _Names]]:
    """The folders of this process's groups and of those above them, as far as they are mounted."""
    try:
        places = dict(_memberships((process / "cgroup").read_text()))
        mounts = list(_mounts((process / "mountinfo").read_text()))
    except (OSError, ValueError):
        return []
    groups = []
    for version, root, folder in mounts:
        place = places.get(version, root)
        # A container may see its own group mounted as the top.
        inner = place.relative_to(root) if place.is_relative_to(root) else PurePosixPath()
        groups += [(folder / each, _VERSIONS[version]) for each in (inner, *inner.parents)]
    return groups


def _memberships(text: str) -> Iterator[tuple[str, PurePosixPath]]:
    for line in text.splitlines():
        _, controllers, place = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            yield "cgroup" if controllers else "cgroup2", PurePosixPath(place)


def _mounts(text: str) -> Iterator[tuple[str, PurePosixPath, Path]]:
    for line in text.splitlines():
        mount, _, system = (part.split() for part in line.partition(" - "))
        version, options = system[0], system[-1].split(",")
        if version == "cgroup2" or (version == "cgroup" and "memory" in options):
            yield version, PurePosixPath(mount[3]), Path(mount[4])
