import sys
from types import SimpleNamespace

import psutil
import pytest

from lqpbench.native import memory

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="control groups are Linux's")
NO_LIMIT = 9223372036854771712


def v1(limit, usage=0, cached=0):
    stat = f"inactive_file 1\ntotal_inactive_file {cached}\n"
    return {"memory.limit_in_bytes": limit, "memory.usage_in_bytes": usage, "memory.stat": stat}


def v2(limit, usage=0, cached=0):
    return {"memory.max": limit, "memory.current": usage, "memory.stat": f"active_file {cached}\n"}


V1, V2 = "cgroup cgroup rw,cpu,memory", "cgroup2 cgroup2 rw"
CASES = {
    "Docker, v2": ("0::/", "/", V2, {".": v2(900, 300, 100)}, 700),
    "Docker, v1": ("4:cpu,memory:/docker/a", "/docker/a", V1, {".": v1(900, 300, 100)}, 700),
    "Slurm, v1": (
        "5:pids:/\n4:cpu,memory:/job/step\n0::/",
        "/",
        V1,
        {".": v1(NO_LIMIT), "job": v1(800, 500), "job/step": v1(NO_LIMIT, 100)},
        300,
    ),
    "inner limit": ("0::/pod/app", "/", V2, {"pod": v2(900, 100), "pod/app": v2(400, 100)}, 300),
    "busy sibling": ("0::/pod/app", "/", V2, {"pod": v2(900, 850), "pod/app": v2(400, 100)}, 50),
    "over the limit": ("0::/", "/", V2, {".": v2(900, 950)}, 0),
    "another's limit": ("0::/mine", "/", V2, {"mine": v2("max"), "other": v2(10)}, 5000),
    "a full machine": ("0::/", "/", V2, {".": v2(8000)}, 5000),
    "no groups": ("", "/", "ext4 /dev/vda rw", {".": v2(10)}, 5000),
}
TOTALS = {"Slurm, v1": 800, "inner limit": 400, "busy sibling": 400, "a full machine": 8000}
TOTALS |= {"another's limit": 10_000, "no groups": 10_000}


@pytest.mark.parametrize("case", CASES)
def test_the_tightest_enclosing_limit_counts(case, tmp_path, monkeypatch):
    membership, root, system, groups, expected = CASES[case]
    (tmp_path / "cgroup").write_text(membership)
    (tmp_path / "mountinfo").write_text(f"3 2 0:3 {root} {tmp_path}/top rw shared:9 - {system}\n")
    for place, files in groups.items():
        (tmp_path / "top" / place).mkdir(parents=True, exist_ok=True)
        for name, content in files.items():
            (tmp_path / "top" / place / name).write_text(f"{content}".strip() + "\n")
    monkeypatch.setattr(memory, "_PROCESS", tmp_path)
    machine = SimpleNamespace(total=10_000, available=5000)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: machine)
    assert memory.available_bytes() == expected
    assert memory.total_memory() == TOTALS.get(case, 900)
