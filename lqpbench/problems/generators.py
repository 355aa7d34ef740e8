"""Seeded random problems, in float64. Each generator is called as `(n, batch, seed)`.

Every member has a random stream of its own, so a smaller batch is a prefix of a larger one.
"""

from collections.abc import Callable

import numpy as np
import torch
from numpy.random import Generator

from lqpbench.qp.errors import InputError
from lqpbench.qp.problem import QP

_Arrays = dict[str, np.ndarray]
_SHARED_STREAM = 0


def paper(n: int, batch: int, seed: int) -> QP:
    """The paper's Experiment 1: Q = U'U / 2n for a normal U (2n, n), a box and a budget row."""
    _check(n, batch, seed)
    return QP(**_stack(lambda rng: {"Q": _wishart(rng, n), **_box_and_budget(rng, n)}, batch, seed))


def inequality(n: int, batch: int, seed: int) -> QP:
    """OptNet's random QPs: Q = LL' + 0.001 I for a uniform L, and n dense rows Gz <= h."""
    _check(n, batch, seed)

    def member(rng: Generator) -> _Arrays:
        L = rng.random((n, n))
        G = rng.standard_normal((n, n))
        h = G @ rng.standard_normal(n) + rng.random(n)
        return {"Q": L @ L.T + 1e-3 * np.eye(n), "p": rng.standard_normal(n), "G": G, "h": h}

    return QP(**_stack(member, batch, seed))


def shared_q(n: int, batch: int, seed: int) -> QP:
    """Experiment 1 with one Q (n, n) and one A (1, n) for the whole batch."""
    _check(n, batch, seed)
    members = _stack(lambda rng: _box_and_budget(rng, n), batch, seed)
    Q = torch.from_numpy(_wishart(_stream(seed, _SHARED_STREAM), n))
    return QP(**members | {"Q": Q, "A": members["A"][0].clone()})


def ill_conditioned(n: int, batch: int, seed: int) -> QP:
    """Experiment 1 with eigenvalues of Q log-uniform from 1e-3 to 1e3, in a random basis."""
    _check(n, batch, seed)
    basis = np.linalg.qr(_stream(seed, _SHARED_STREAM).standard_normal((n, n))).Q

    def member(rng: Generator) -> _Arrays:
        decades = rng.uniform(-3, 3, n)
        decades[0], decades[-1] = -3, 3
        # A signed shuffle of the rows gives each member a basis without a QR of its own.
        root = rng.choice([-1.0, 1.0], (n, 1)) * basis[rng.permutation(n)] * 10 ** (decades / 2)
        return {"Q": root @ root.T, **_box_and_budget(rng, n)}

    return QP(**_stack(member, batch, seed))


GENERATORS: dict[str, Callable[[int, int, int], QP]] = {
    "paper": paper,
    "inequality": inequality,
    "shared-q": shared_q,
    "ill-conditioned": ill_conditioned,
}


def _wishart(rng: Generator, n: int) -> np.ndarray:
    """U'U / 2n, from the triangular factor of U (Bartlett): the same law at half the cost."""
    R = np.triu(rng.standard_normal((n, n)), 1)
    np.fill_diagonal(R, np.sqrt(rng.chisquare(2 * n - np.arange(n))))
    return R.T @ R / (2 * n)


def _box_and_budget(rng: Generator, n: int) -> _Arrays:
    return {
        "p": rng.standard_normal(n),
        "A": np.ones((1, n)),
        "b": np.ones(1),
        "lb": rng.uniform(-2, -1, n),
        "ub": rng.uniform(1, 2, n),
    }


def _stack(
    member: Callable[[Generator], _Arrays], batch: int, seed: int
) -> dict[str, torch.Tensor]:
    """Draw the members one by one into their places, so that the batch is held only once."""
    stacked: dict[str, torch.Tensor] = {}
    for index in range(batch):
        for name, array in member(_stream(seed, index + 1)).items():
            if index == 0:
                stacked[name] = torch.empty(batch, *array.shape, dtype=torch.float64)
            stacked[name].numpy()[index] = array
    return stacked


def _stream(seed: int, number: int) -> Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(number,)))


def _check(n: int, batch: int, seed: int) -> None:
    for name, value, least in (("n", n, 1), ("batch", batch, 1), ("seed", seed, 0)):
        if value < least:
            raise InputError(f"{name} is {value}; pass a whole number of at least {least}.")
