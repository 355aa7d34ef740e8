"""Layers for the tests of `bench`. They ignore the constraints, and fail as n says."""

import functools
import os
import signal
import time
from pathlib import Path

import torch

# In this order three processes serve all six cases, and each costs an import of torch.
RAISES, CRASHES, WRONG_SHAPE, HANGS, WORKS, HOGS = range(5, 11)


def unconstrained(Q, p, **_):
    return -torch.linalg.solve(Q, p)


def unreliable(Q, p, **_):
    n = p.shape[-1]
    if n == RAISES:
        raise RuntimeError("<b>no luck</b>")
    if n == CRASHES:
        os.kill(os.getpid(), signal.SIGSEGV)
    if n in (HANGS, HOGS):
        hoard = torch.ones(10**8 if n == HOGS else 1, dtype=torch.float64)
        time.sleep(600 * hoard[0].item())
    return unconstrained(Q, p)[0] if n == WRONG_SHAPE else unconstrained(Q, p)


@functools.cache
def _compile_for(n):
    time.sleep(0.3)


def quick(Q, p, **_):
    _compile_for(p.shape[-1])
    return _logged("quick", Q, p)


def slow(Q, p, **_):
    time.sleep(0.06 * len(p))
    return _logged("slow", Q, p)


def _logged(name, Q, p):
    with Path("calls").open("a") as log:
        log.write(f"{name} {len(p)} {p.shape[-1]} {Q[0].sum().item()} {torch.get_num_threads()}\n")
    return unconstrained(Q, p)
