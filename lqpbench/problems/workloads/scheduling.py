"""The experiments of locuslab/e2e-model-learning: stock, power generation and storage."""

import math

import torch

from lqpbench.problems.workloads.parts import (
    Inputs,
    Random,
    box,
    differences,
    eye,
    full,
    pack,
    workload,
)

_HOURS = 24
_DAILY_CYCLE = (torch.arange(_HOURS, dtype=torch.float64) * math.pi / 12).cos()


@workload("Q", "p")
def newsvendor(seed: int = 0, batch: int = 150, sharpness: float = 1.0) -> Inputs:
    """The newsvendor of e2e-model-learning: Q and p are scaled by softmax probabilities."""
    chance = (sharpness * Random(seed).normal(batch, 5)).float().softmax(1).double()
    one, demand = full(batch, 1)[:, None], chance.new_tensor([1, 2, 5, 10, 20])
    Q = torch.cat([2 * one, 14 * chance, 2 * chance], 1).diag_embed()
    p = torch.cat([10 * one, 30 * chance, 10 * chance], 1)
    order = torch.cat([full(5, -1), full(5, 1)])[:, None]
    G = torch.cat([torch.cat([order, -eye(10)], 1), -eye(11)])
    h = torch.cat([-demand, demand, full(11, 0)])
    return pack({"Q": Q, "p": p, "G": G, "h": h}, batch=batch, repeat="Gh")


@workload("Q", "p")
def newsvendor_sharp(seed: int = 0, batch: int = 150) -> Inputs:
    """The same newsvendor with probabilities down to 1e-20, as a confident network gives."""
    return newsvendor(seed, batch, sharpness=10.0)


@workload("Q", "p")
def power_schedule(seed: int = 0, batch: int = 2000) -> Inputs:
    """One SQP step of e2e-model-learning's power scheduling: 46 ramp rows, all days at once."""
    rng = Random(seed)
    swing = rng.uniform(batch, 1, low=0.2, high=0.7)
    mean = 1.6 - swing * _DAILY_CYCLE + 0.15 * rng.normal(batch, _HOURS)
    curvature = 50.5 / (math.sqrt(2 * math.pi) * rng.uniform(batch, _HOURS, low=0.03, high=0.15))
    Q, p = (curvature + 1).diag_embed(), -24.75 - (curvature + 1) * mean
    ramps = differences(_HOURS)
    blocks = {"Q": Q, "p": p, "G": torch.cat([ramps, -ramps]), "h": full(2 * len(ramps), 0.4)}
    return pack(blocks, batch=batch, expand="Gh")


@workload("p")
def battery(seed: int = 0, batch: int = 500) -> Inputs:
    """The battery of e2e-model-learning: 144 bounds as rows, and 24 rows of dynamics."""
    centring, wear, now = 0.1, 0.05, eye(_HOURS)
    price = (3.5 - 0.3 * _DAILY_CYCLE + 0.2 * Random(seed).normal(batch, _HOURS)).exp()
    Q = torch.cat([full(2 * _HOURS, wear), full(_HOURS, centring)]).diag()
    p = torch.cat([price, -price, torch.full_like(price, -centring)], 1)
    before = torch.cat([0 * now[:1], now[:-1]])
    A = torch.cat([-0.9 * before, before, now - before], 1)
    G, h = box(full(3 * _HOURS, 0), torch.cat([full(_HOURS, most) for most in (0.5, 0.2, 1)]))
    blocks = {"Q": Q, "p": p, "G": G, "h": h, "A": A, "b": 0.5 * now[0]}
    return pack(blocks, batch=batch, repeat="QGhAb")
