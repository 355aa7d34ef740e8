"""`python -m benchmarks.routes fit` prints weights for `structure/costs.py`, and `check` prints
how far `route="auto"` is from the best forced route. Both take CPU time on one thread."""

import sys
from time import process_time

import numpy as np
import torch
from scipy.optimize import least_squares

from benchmarks.routes.families import problems
from lqpbench import QPLayer
from lqpbench.layer import routes
from lqpbench.layer.sparse.symbolic import analysis_of
from lqpbench.layer.structure import costs
from lqpbench.layer.structure.choice import Choice
from lqpbench.layer.structure.inspection import inspect, linear_share, merged_rows
from lqpbench.problems.workloads import WORKLOADS

# What is predicted to take this many times the best way is not timed.
_HOPELESS = 8
_SECONDS_EACH = 0.04
_NEAR = 1.3


def _seconds(qp, layers):
    """The best forward plus backward pass of each layer. They take turns."""
    qp = qp._replace(p=qp.p.detach().requires_grad_())
    passes = [[] for _ in layers]
    for turn in range(9):
        for layer, taken in zip(layers, passes, strict=True):
            if turn < 2 or sum(taken[1:]) < _SECONDS_EACH:
                start = process_time()
                z = layer(*qp)
                z.backward(z.detach())
                taken.append(process_time() - start)
    return [min(taken) for taken in passes]


def _forced(choose):
    layer = QPLayer(on_failure="mask")

    def run(*inputs):
        routes.choose = lambda qp, _, settings: None if settings.route == "dense" else choose(qp)
        return layer(*inputs)

    return run


def _ways(qp):
    """For each way to solve `qp`, a layer that takes it and the prediction from some weights."""
    count, linear, bounds = qp.batch_shape.numel(), linear_share(qp, 0), inspect(qp).bounds_only
    fill = analysis_of(merged_rows(qp, inspect(qp))).fill
    fewer = (qp.n, bounds.m, bounds.size - qp.n - bounds.m)
    yield (
        _forced(lambda _: None),
        lambda w: costs.dense_seconds(w, count, 1, (qp.n, qp.m, qp.k), linear),
    )
    if bounds.size < bounds.full:
        yield (
            _forced(lambda qp: Choice(inspect(qp).bounds_only, 0)),
            lambda w: (
                costs.dense_seconds(w, count, 1, fewer, linear)
                + costs.presolve_seconds(w, count, bounds.full)
            ),
        )
    for lanes in (1, 8):
        yield (
            _forced(lambda qp, lanes=lanes: Choice(merged_rows(qp, inspect(qp)), lanes)),
            lambda w, lanes=lanes: costs.sparse_seconds(w, count, 1, lanes, fill),
        )


def _weights(flat):
    numbers = iter(flat)
    return costs.Weights(
        *(
            tuple(next(numbers) for _ in old) if isinstance(old, tuple) else next(numbers)
            for old in costs.WEIGHTS
        )
    )


def fit():
    cases = [qp for _, qp in problems((1, 4, 32))]
    cases += [qp for _, qp in problems((256,)) if qp.n <= 20]
    cases += [each.problem(batch=min(each.batch, 16)) for each in WORKLOADS.values()]
    predictions, measured = [], []
    for qp in cases:
        ways = list(_ways(qp))
        best = min(predict(costs.WEIGHTS) for _, predict in ways)
        ways = [way for way in ways if way[1](costs.WEIGHTS) < _HOPELESS * best]
        measured += _seconds(qp, [layer for layer, _ in ways])
        predictions += [predict for _, predict in ways]

    def errors(logarithms):
        weights = _weights(np.exp(logarithms))
        return np.log([predict(weights) for predict in predictions]) - np.log(measured)

    found = least_squares(errors, np.log(np.hstack(costs.WEIGHTS))).x
    print(_weights([float(f"{number:.2g}") for number in np.exp(found)]))
    print(f"{len(measured)} times, typically off by a factor of {np.exp(errors(found).std()):.2f}")


def check():
    """At batch sizes and a seed that the fit did not see."""
    layers = [QPLayer(route=route, on_failure="mask") for route in ("auto", "dense", "sparse")]
    ratios = {}
    for name, qp in problems((2, 16, 64), seed=1):
        if qp.batch_shape.numel() * qp.n < 8000:
            auto, *forced = _seconds(qp, layers)
            ratios[f"{name}, batch {qp.batch_shape.numel()}"] = auto / min(forced)
    far = {name: ratio for name, ratio in ratios.items() if ratio > _NEAR}
    mean = np.exp(np.log(list(ratios.values())).mean())
    print(f"{len(ratios) - len(far)} of {len(ratios)} within {_NEAR}x; geometric mean {mean:.2f}x")
    for name in sorted(far, key=far.get):
        print(f"{far[name]:.1f}x  {name}")


if __name__ == "__main__":
    torch.set_num_threads(1)
    {"fit": fit, "check": check}[sys.argv[1]]()
