"""The allocation layers of deepdow and of E2E-DRO."""

import math

import torch

from lqpbench.problems.workloads.parts import Inputs, Random, eye, full, pack, workload


@workload("Q", "p")
def deepdow_markowitz(seed: int = 0, batch: int = 64, assets: int = 50) -> Inputs:
    """deepdow's NumericalMarkowitz on a capped simplex: 40 days of 50 assets (our choice)."""
    rng = Random(seed)
    returns = 0.01 * (rng.normal(batch, 40, 1) + rng.normal(batch, 40, assets))
    centred = returns - returns.mean(1, keepdim=True)
    Q = 2 * (centred.mT @ centred / 39 + 1e-3 * eye(assets))
    blocks = {"Q": Q, "p": -returns.mean(1), "A": full(assets, 1)[None], "b": full(1, 1)}
    return pack(blocks | {"lb": full(assets, 0), "ub": full(assets, 0.2)}, torch.float32)


@workload("p", "G")
def e2edro_mad(seed: int = 0, batch: int = 1) -> Inputs:
    """E2E-DRO's nominal layer with absolute deviation: a linear program with 208 rows."""
    rng, assets, weeks = Random(seed), 20, 104
    errors = 0.02 * (rng.normal(batch, weeks, 1) + rng.normal(batch, weeks, assets))
    rows = torch.cat([errors, -errors.new_ones(batch, weeks, 1)], 2)
    deviations = -eye(weeks).expand(batch, -1, -1)
    G = torch.cat([torch.cat([sign * rows, deviations], 2) for sign in (1, -1)], 1)
    rest = torch.cat([full(1, 0), full(weeks, 1 / weeks)]).expand(batch, -1)
    p = torch.cat([-0.05 * 0.005 * rng.normal(batch, assets), rest], 1)
    A = torch.cat([full(assets, 1), full(weeks + 1, 0)])[None]
    lb = torch.cat([full(assets, 0), full(weeks + 1, -math.inf)])
    Q = 0 * eye(len(lb))
    return {"Q": Q, "p": p, "G": G, "h": full(2 * weeks, 0), "A": A, "b": full(1, 1), "lb": lb}
