"""Large structured problems, as Markdown. Times are CPU times on one thread.

`python -m benchmarks.structure scaling` measures `LowRank` and long horizons.
`python -m benchmarks.structure public FOLDER` sets the layer beside sparse PIQP on problem files.
"""

import csv
import sys
from pathlib import Path
from statistics import geometric_mean, median
from time import process_time

import numpy as np
import piqp
import torch
from scipy import sparse
from threadpoolctl import threadpool_limits

import lqpbench
from lqpbench.bench.measuring import memory
from lqpbench.problems import qp_files
from lqpbench.problems.workloads import parts
from lqpbench.qp import matrices

_TOL = 1e-7
_MIB = 2**20


def _pass(make_inputs, leaves, **settings):
    """The seconds of a forward and a backward pass, the solution and the gradients."""
    inputs = make_inputs()
    start = process_time()
    solution = lqpbench.solve_qp(**inputs, **settings)
    gradients = torch.autograd.grad(solution.z.square().sum(), leaves(inputs))
    return process_time() - start, solution, gradients


def _measure(make_inputs, leaves):
    """The median seconds of five passes, and the peak bytes of one."""
    seconds = median([_pass(make_inputs, leaves)[0] for _ in range(6)][1:])
    with memory.PeakMemory() as peak:
        _pass(make_inputs, leaves)
    return seconds, peak.bytes


def _factor_model(n, batch, dense):
    """Long only, with a cap that needs at least 2% of the assets, and 15 factors."""
    rng = parts.Random(0)
    F, d = 0.1 * rng.normal(batch, n, 15), rng.uniform(batch, n, low=0.01, high=0.1)
    p = (-0.01 * rng.normal(batch, n)).requires_grad_()
    own = [F @ F.mT + d.diag_embed()] if dense else [F, d]
    for tensor in own:
        tensor.requires_grad_()
    inputs = {"Q": own[0] if dense else lqpbench.LowRank(F, d), "p": p, "lb": 0, "ub": 50 / n}
    inputs |= {"A": parts.full(n, 1)[None], "b": parts.full(1, 1)}
    return _measure(lambda: inputs, lambda _: [*own, p])


def _control(horizon, batch=32, states=12, controls=4):
    rng = parts.Random(0)
    drift = parts.eye(states) + 0.2 * rng.normal(states, states) / states**0.5
    drift /= torch.linalg.eigvals(drift).abs().max()
    moves = sparse.eye(states * horizon) - sparse.kron(sparse.eye(horizon, k=-1), drift.numpy())
    pushes = sparse.kron(sparse.eye(horizon), -0.3 * rng.normal(states, controls).numpy())
    A = sparse.hstack([moves, pushes]).tocoo()
    A = torch.sparse_coo_tensor(np.stack(A.coords), A.data, A.shape, check_invariants=True)
    is_state = torch.arange(A.shape[1]) < states * horizon
    limit, b = torch.where(is_state, torch.inf, 0.5).double(), torch.zeros(batch, len(A)).double()
    b[:, :states] = 2 * rng.normal(batch, states) @ drift.T
    d, p = torch.where(is_state, 1, 0.1).double(), torch.zeros(batch, len(limit)).double()
    leaves = [tensor.requires_grad_() for tensor in (d, p, b)]
    inputs = {"Q": lqpbench.Diagonal(d), "p": p, "A": A.coalesce(), "b": b}
    return _measure(lambda: inputs | {"lb": -limit, "ub": limit}, lambda _: leaves)


def scaling():
    cases = {
        f"{'dense Q' if dense else '`LowRank`'}, n = {n:,}, batch {batch}": _factor_model(
            n, batch, dense
        )
        for n, batch, dense in [
            (2000, 1, True),
            (2000, 1, False),
            (2000, 8, True),
            (2000, 8, False),
            (100_000, 1, False),
        ]
    }
    cases |= {
        f"control, horizon {horizon:,}, batch 32": _control(horizon) for horizon in (100, 1000)
    }
    print("| problem | forward plus backward | peak memory |\n| --- | --- | --- |")
    for name, (seconds, size) in cases.items():
        print(f"| {name} | {1e3 * seconds:,.1f} ms | {size / _MIB:,.1f} MiB |")


def _piqp(qp):
    """The seconds of its set-up and solve."""

    def matrix(block):
        block = matrices.from_torch(block) if torch.is_tensor(block) else block
        places = (block.pattern.rows.numpy(), block.pattern.columns.numpy())
        return sparse.csc_matrix((block.values.numpy().ravel(), places), block.pattern.shape)

    names = {"Q": "P", "p": "c", "h": "h_u", "lb": "x_l", "ub": "x_u"}
    data = {
        names.get(name, name): matrix(block) if name in "QGA" else block.numpy().ravel()
        for name, block in qp.present().items()
    }
    solver, start = piqp.SparseSolver(), process_time()
    solver.settings.eps_abs = solver.settings.eps_rel = _TOL
    solver.settings.eps_duality_gap_abs = solver.settings.eps_duality_gap_rel = _TOL
    solver.setup(**data)
    solver.solve()
    return process_time() - start, matrix(qp.Q)


def public(folder, *only):
    """Each time is of a first call, with the analysis of the pattern."""
    with (Path(folder) / "objectives.csv").open() as table:
        known = {row["name"]: row for row in csv.DictReader(table)}
    _control(2, batch=1)  # loads the kernels
    print(
        "| problem | n | status | objective's error | seconds | PIQP's seconds |\n"
        + "| --- " * 6
        + "|"
    )
    ratios, right = [], 0
    for name in only or sorted(known):
        qp = qp_files.read_problem(Path(folder) / f"{name}.mat", sparse=True)
        theirs, Q = _piqp(qp)
        inputs = qp._replace(p=qp.p.clone().requires_grad_()).present()
        ours, solution, (gradient,) = _pass(
            inputs.copy, lambda given: given["p"], tol=_TOL, on_failure="mask"
        )
        z, best = solution.z.detach().numpy().ravel(), float(known[name]["objective"])
        error = abs(z @ (Q @ z / 2 + qp.p.numpy().ravel()) - best) / max(1, abs(best))
        confirmed, status = known[name]["confirmed"] == "yes", lqpbench.Status(int(solution.status))
        right += (
            status.name == "SOLVED"
            and bool(gradient.isfinite().all())
            and (error <= 1e-6 or not confirmed)
        )
        ratios.append(ours / theirs)
        shown = f"{error:.0e}" + ("" if confirmed else ", from an unconfirmed one")
        print(
            f"| {name} | {qp.n:,} | {status.name} | {shown} | {ours:.3f} | {theirs:.3f} |",
            flush=True,
        )
    print(
        f"\n{right} of {len(ratios)} are solved, with finite gradients and any confirmed objective "
        f"to 1e-6. Forward plus backward takes {geometric_mean(ratios):.2f} times PIQP's forward "
        "solve, as a geometric mean."
    )


if __name__ == "__main__":
    torch.set_num_threads(1)
    with threadpool_limits(1):
        {"scaling": scaling, "public": public}[sys.argv[1]](*sys.argv[2:])
