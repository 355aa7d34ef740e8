"""Solve and judge many awkward problems.

    python -m tests.layer.awkward.survey --count 100000 --out awkward.jsonl

Each block of seeds adds a line to the file and is not solved again, so a run can be resumed, and
shared among processes with `--shard 0/2` and `--shard 1/2`.
"""

import argparse
import json
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np

from lqpbench import Method, Status, solve_qp
from tests.layer.awkward import applied, mixed, whole_numbers
from tests.layer.awkward.judge import fault

FAMILIES = (
    mixed.mixed,
    whole_numbers.rescaled,
    whole_numbers.common_offset,
    applied.big_m,
    applied.trajectory,
    applied.unscaled_svm,
    applied.offset_svm,
    applied.rounded_rows,
    applied.saturated_softmax,
    applied.infeasible_program,
    applied.nearly_parallel,
)
WAYS = {
    "default": {},
    "dense": {"route": "dense"},
    "sparse": {"route": "sparse"},
    "torch": {"engine": "torch"},
}
# The first two mix the most features, so they come up more often.
_TURNS = FAMILIES + FAMILIES[:1] * 6 + FAMILIES[1:2] * 3
_BLOCK = 500
_COLUMNS = ("SOLVED", "INFEASIBLE", "UNBOUNDED", "NONCONVEX", "MAX_ITER", "by fallback", "wrong")


def draw(seed):
    family = _TURNS[seed % len(_TURNS)]
    return family.__name__, family(np.random.default_rng(seed))


def survey(seeds, settings):
    """Each family's counts, and the faults by seed."""
    counts, faults = defaultdict(Counter), {}
    for seed in seeds:
        name, case = draw(seed)
        solution = solve_qp(**case.tensors(), on_failure="mask", **settings)
        counts[name][Status(solution.status.item()).name] += 1
        counts[name]["by fallback"] += solution.method.item() == Method.FALLBACK
        if found := fault(case, solution):
            counts[name]["wrong"] += 1
            faults[seed] = f"{name}: {found}"
    return counts, faults


def _blocks(path, way):
    lines = map(json.loads, path.read_text().splitlines() if path.exists() else [])
    return {(line["first"], line["end"]): line for line in lines if line["way"] == way}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=100_000)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--way", choices=WAYS, default="default")
    parser.add_argument("--shard", default="0/1")
    options = parser.parse_args()
    shard, shards = map(int, options.shard.split("/"))
    spans = [(i, min(i + _BLOCK, options.count)) for i in range(0, options.count, _BLOCK)]
    done = _blocks(options.out, options.way)
    for first, end in (span for span in spans[shard::shards] if span not in done):
        counts, faults = survey(range(first, end), WAYS[options.way])
        line = {"way": options.way, "first": first, "end": end, "counts": counts, "faults": faults}
        with options.out.open("a") as file:
            print(json.dumps(line), file=file)
    totals, done = defaultdict(Counter), _blocks(options.out, options.way)
    for block in (done[span] for span in spans if span in done):
        for name, counts in block["counts"].items():
            totals[name].update(counts)
        for seed, found in block["faults"].items():
            print(f"seed {seed}, {found}")
    totals["all"] = sum(totals.values(), Counter())
    print("| family |", " | ".join(_COLUMNS), "|")
    for name, counts in totals.items():
        print(f"| {name} |", " | ".join(f"{counts[column]:,}" for column in _COLUMNS), "|")
    return int(totals["all"]["wrong"] > 0)


if __name__ == "__main__":
    raise SystemExit(main())
