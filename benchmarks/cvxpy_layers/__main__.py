"""`CvxpyLayer` beside cvxpylayers on models.py: `python -m benchmarks.cvxpy_layers`.

The folder has no __init__.py, so that asv, which may run without cvxpy, does not import it.
"""

import argparse
import json
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from importlib.metadata import version
from pathlib import Path
from statistics import geometric_mean, median
from time import perf_counter
from typing import Any

import numpy as np
import torch
from cvxpylayers.torch import CvxpyLayer
from torch import Tensor

from benchmarks.cvxpy_layers.models import MODELS
from lqpbench import compat
from lqpbench.bench.stored.environment import describe_environment
from lqpbench.report.pages import document, markdown, units

_BATCH = 32
_ROUNDS = 5
# A call this short is timed again at once, when it finds the caches as it would in training.
_SHORT = 0.1
_STEP = 1e-5
# A larger error is marked, and counts against a method of moreau's.
_WRONG = 1e-2
_OURS, _PEERS = "lqpbench", ("cvxpylayers", "cvxpylayers-moreau")
_MOREAU = {
    "ipm": {"solver": "ipm", "ipm_settings": {"diff_method": "exact"}},
    "active_set": {"solver": "active_set"},
}
_METHOD = (
    f"Forward plus backward at batch {_BATCH}, in float64, with a gradient for every parameter: "
    f"the median of {_ROUNDS} rounds in which the layers take turns. cvxpylayers has its default "
    'settings. cvxpylayers-moreau is solver="MOREAU" with the faster of its two methods on each '
    "model, among those that are right. Errors are relative, for the first problem of the batch: "
    "the solution's is from cvxpy's own solve with Clarabel, and the gradient's from "
    f"central differences of that solve along one direction. So the smallest errors are "
    f"Clarabel's own, whose tolerance is 1e-13 to 1e-10. * marks an error over {_WRONG:g}."
)
_DROPPED = (
    'With cvxpy 1.9.4, cvxpylayers 1.2.0 and solver="MOREAU" ignore constraints of the form '
    "x >= 0, also with no solver_args. Where that marks a time, it is that of another problem."
)


def _builders() -> dict[str, Callable[..., Any]]:
    moreau = {
        f"{_PEERS[1]} {method}": partial(CvxpyLayer, solver="MOREAU", solver_args=options)
        for method, options in _MOREAU.items()
    }
    return {_OURS: compat.CvxpyLayer, _PEERS[0]: CvxpyLayer, **moreau}


def _seconds(call: Callable[[], Any]) -> float:
    start = perf_counter()
    call()
    return perf_counter() - start


def _train(layer: Any, values: list[Tensor], weights: list[Tensor]) -> tuple[Any, Any]:
    results = layer(*values)
    return results, torch.autograd.grad(results, values, weights)


def _construction(build: Callable[..., Any], example: Callable[[], Any]) -> dict[str, float]:
    """Each on a new problem, as cvxpy caches its work in one."""
    seconds = min(_seconds(partial(build, *example().arguments)) for _ in range(3))
    arguments = example().arguments
    tracemalloc.start()
    build(*arguments)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return {"build_seconds": seconds, "build_bytes": peak}


def _first_call(layer: Any, example: Any, values: list[Tensor], weights: list[Tensor]) -> dict:
    first = [torch.cat([weight[:1], 0 * weight[1:]]) for weight in weights]
    start = perf_counter()
    results, gradients = _train(layer, values, first)
    seconds = perf_counter() - start
    solution = np.concatenate([result[0].detach().numpy().ravel() for result in results])
    exact = example.solution(values, 0)
    directions, slope = example.slope(values, 0, _STEP)
    along = sum(float((g * d).sum()) for g, d in zip(gradients, directions, strict=True))
    terms = slope * np.concatenate([weight[0].numpy().ravel() for weight in weights])
    return {
        "first_seconds": seconds,
        "solution_error": float(abs(solution - exact).max() / abs(exact).max()),
        "gradient_error": float(abs(along - terms.sum()) / max(np.linalg.norm(terms), 1e-2)),
    }


def _is_wrong(row: dict[str, Any]) -> bool:
    return not max(row["solution_error"], row["gradient_error"]) <= _WRONG


def _measure(make: Callable[[], Any]) -> dict[str, dict[str, Any]]:
    example, random = make(), np.random.default_rng(0)
    values = [value.requires_grad_() for value in example.values(_BATCH)]
    weights = [torch.tensor(random.normal(size=(_BATCH, *v.shape))) for v in example.variables]
    rows, calls, builders = {}, {}, _builders()
    for name, build in builders.items():
        try:
            layer = build(*make().arguments)
            rows[name] = _first_call(layer, example, values, weights) | {"samples": []}
            calls[name] = partial(_train, layer, values, weights)
        except Exception as error:
            rows[name] = {"failure": f"{type(error).__name__}: {error}"[:200]}
    # Where moreau's active-set method is slow, its rounds would take minutes.
    ipm, active_set = (f"{_PEERS[1]} {method}" for method in _MOREAU)
    is_usable = {ipm, active_set} <= calls.keys() and not _is_wrong(rows[ipm])
    if is_usable and rows[active_set]["first_seconds"] > 5 * rows[ipm]["first_seconds"]:
        del calls[active_set]
    for _ in range(_ROUNDS):
        for name, call in calls.items():
            if (seconds := _seconds(call)) < _SHORT:
                seconds = median(_seconds(call) for _ in range(3))
            rows[name]["samples"].append(seconds)
    for name in calls:
        rows[name]["seconds"] = median(rows[name]["samples"])
    ran = [name for name in calls if name.startswith(_PEERS[1])]
    order = {name: (_is_wrong(rows[name]), rows[name]["seconds"]) for name in ran}
    chosen = min(order, key=order.__getitem__, default=ipm)
    for name in calls.keys() & {_OURS, _PEERS[0], chosen}:
        rows[name] |= _construction(builders[name], make)
    return rows | {_PEERS[1]: rows[chosen] | {"method": chosen.split()[1]}}


def _ratio(rows: dict[str, Any], peer: str, key: str = "seconds") -> float | None:
    return rows[peer][key] / rows[_OURS][key] if key in rows[peer] and key in rows[_OURS] else None


def _page(models: dict[str, Any], environment: dict[str, Any]) -> document.Page:
    names = (_OURS, *_PEERS)

    def table(caption: str, cell: Callable[[dict[str, Any], str], str]) -> list[document.Block]:
        lines = [
            [model, *(rows[name].get("failure") or cell(rows, name) for name in names)]
            for model, rows in models.items()
        ]
        return [document.Heading(caption), document.Table(["model", *names], lines)]

    def time(rows: dict[str, Any], name: str) -> str:
        row, ratio = rows[name], _ratio(rows, name)
        notes = [units.format_ratio(ratio)] if ratio and name != _OURS else []
        notes += [row["method"]] if "method" in row else []
        return ", ".join([units.format_seconds(row["seconds"]), *notes]) + " *" * _is_wrong(row)

    def errors(rows: dict[str, Any], name: str) -> str:
        return "{solution_error:.0e}, {gradient_error:.0e}".format(**rows[name])

    def construction(rows: dict[str, Any], name: str) -> str:
        seconds, size = rows[name]["build_seconds"], rows[name]["build_bytes"]
        return f"{units.format_seconds(seconds)}, {units.format_bytes(size)}"

    figures = {"seconds": "a call's time", "build_seconds": "time to build"}
    summary = [
        [f"{peer}, {what}", *(units.format_ratio(f(ratios)) for f in (min, geometric_mean, max))]
        for key, what in (figures | {"build_bytes": "memory to build"}).items()
        for peer in _PEERS
        if (ratios := list(filter(None, (_ratio(rows, peer, key) for rows in models.values()))))
    ]
    blocks = [
        document.Table(["over lqpbench's", "least", "geometric mean", "most"], summary),
        document.Paragraph(_METHOD),
        document.Paragraph(_DROPPED),
        *table("A call's time, and its ratio to lqpbench's", time),
        *table("Errors of the solution and of the gradient", errors),
        *table("Building the layer: the best time of three, and tracemalloc's peak", construction),
        document.Heading("This run"),
        document.Code(f"python -m benchmarks.cvxpy_layers\n{json.dumps(environment, indent=1)}"),
    ]
    subtitle = f"compat.CvxpyLayer on {len(models)} models from benchmarks/cvxpy_layers/models.py."
    return document.Page("cvxpy models", subtitle, blocks)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("reports/cvxpy-models"))
    parser.add_argument("--only", nargs="+", choices=MODELS, default=MODELS, metavar="MODEL")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    models = {}
    for name in arguments.only:
        print(name, flush=True)
        models[name] = _measure(MODELS[name])
    versions = {name: version(name) for name in ("cvxpy", "cvxpylayers", "diffcp", "moreau")}
    environment = describe_environment(torch.get_num_threads(), versions)
    arguments.out.mkdir(parents=True, exist_ok=True)
    stored = {"format": 1, "environment": environment, "models": models}
    (arguments.out / "figures.json").write_text(json.dumps(stored, indent=1) + "\n")
    text = markdown.render_markdown(_page(models, environment), [])
    (arguments.out / markdown.FILE_NAME).write_text(text)


if __name__ == "__main__":
    main()
