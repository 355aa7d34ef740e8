"""Smoothing beside qpax: `python -m benchmarks.against_qpax` prints a Markdown page."""

import os
import statistics
import time
from importlib.metadata import version

KAPPA, BATCH, ROUNDS = 1e-3, 32, 5
SETTINGS = ("smoothing", "gradient_smoothing")
_OPENING = """# Smoothing beside qpax

From `python -m benchmarks.against_qpax`, with qpax {qpax} and JAX {jax} on {cpu}.
Each time is forward plus backward for a batch of {batch} in float64, with the gradients of p, h
and b, at kappa = {kappa:g}: the median of {rounds} turns, as CPU time on one thread. qpax is
compiled by `jax.jit`, and keeps its default tolerance of 1e-5. The last column compares p's
gradients.

| problem | qpax | `smoothing` | `gradient_smoothing` | gradients differ by |
| --- | --- | --- | --- | --- |"""


def problems():
    """Each is (Q, p, G, h, A, b), as qpax takes it: dense, with bounds as rows of G."""
    import numpy as np

    from lqpbench.experiments.decisions.tasks import TASKS

    random = np.random.default_rng(0)
    for n in (10, 30, 100, 200):
        L, G, A = (random.normal(size=(BATCH, rows, n)) for rows in (n, n, n // 5))
        inside = random.normal(size=(BATCH, n, 1))
        h, b = (G @ inside)[..., 0] + random.random((BATCH, n)), (A @ inside)[..., 0]
        Q = L @ L.transpose(0, 2, 1) / n + 0.01 * np.eye(n)
        yield f"dense, n = {n}", (Q, random.normal(size=(BATCH, n)), G, h, A, b)
    for name, draw in TASKS.items():
        task = draw(random)
        n, (G, h, A, b) = task.n, task.as_rows()
        p = task.sign * random.uniform(0.5, 1.5, (BATCH, n))
        h, b = (np.tile(limits, (BATCH, 1)) for limits in (h, b))
        yield f"{name}, n = {n}", (1e-3 * np.eye(n), p, G, h, A, b)


def with_qpax(data, cotangent, **options):
    import jax
    import qpax

    def member(Q, p, G, h, A, b, cotangent):
        def solve(p, h, b):
            return qpax.solve_qp_primal(Q, p, A, b, G, h, target_kappa=KAPPA, **options)

        return jax.vjp(solve, p, h, b)[1](cotangent)

    axes = [0 if array.shape[:1] == (BATCH,) and array.ndim == rank else None
            for array, rank in zip(data, (3, 2) * 3, strict=True)]  # fmt: skip
    compiled, inputs = jax.jit(jax.vmap(member, (*axes, 0))), jax.device_put((*data, cotangent))
    return lambda: jax.block_until_ready(compiled(*inputs))[0]


def with_ours(data, cotangent, setting):
    import torch

    from lqpbench import QPLayer

    layer, inputs = QPLayer(**{setting: KAPPA}), [torch.tensor(array) for array in data]
    wanted = [vector.requires_grad_() for vector in inputs[1::2] if vector.numel()]
    cotangent = torch.tensor(cotangent)
    return lambda: torch.autograd.grad(layer(*inputs), wanted, cotangent)[0]


def median_seconds(calls):
    """The calls take turns, so that a busy spell hits them all."""
    times = [[] for _ in calls]
    for _ in range(ROUNDS):
        for call, own in zip(calls, times, strict=True):
            if own and own[-1] < 0.1:
                call()  # fills the caches
            start = time.process_time()
            call()
            own.append(time.process_time() - start)
    return [statistics.median(own) for own in times]


def main():
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1"
    os.environ["JAX_ENABLE_X64"] = os.environ["NPROC"] = "1"
    import numpy as np

    from lqpbench.bench.stored.environment import describe_environment

    versions = {name: version(name) for name in ("qpax", "jax")}
    cpu = describe_environment(1, {})["hardware"]["cpu"]
    print(_OPENING.format(batch=BATCH, kappa=KAPPA, rounds=ROUNDS, cpu=cpu, **versions))
    ratios = []
    for name, data in problems():
        cotangent = np.random.default_rng(1).normal(size=data[1].shape)
        calls = [with_qpax(data, cotangent), *(with_ours(data, cotangent, s) for s in SETTINGS)]
        theirs, *ours = (np.asarray(call()) for call in calls)
        gap = max(np.linalg.norm(own - theirs) / np.linalg.norm(own) for own in ours)
        peer, *own = median_seconds(calls)
        ratios.append([peer / seconds for seconds in own])
        cells = " | ".join(f"{1e3 * seconds:.1f} ms, {peer / seconds:.1f}x" for seconds in own)
        print(f"| {name} | {1e3 * peer:.1f} ms | {cells} | {gap:.0e} |", flush=True)
    means = " | ".join(f"{statistics.geometric_mean(r):.1f}x" for r in zip(*ratios, strict=True))
    print(f"| geometric mean | | {means} | |")


if __name__ == "__main__":
    main()
