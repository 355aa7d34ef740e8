"""Problems from many fields, each at several sizes, as plain dense tensors."""

import torch

from lqpbench.problems.workloads.parts import Random, box, differences, eye, full
from lqpbench.qp.problem import QP

FAMILIES = {}


def family(*sizes):
    def register(make):
        FAMILIES[make.__name__] = make, sizes
        return make

    return register


def _covariance(rng, n, *batch):
    factors = rng.normal(*batch, n, 1 + n // 8)
    return 0.1 * factors @ factors.mT + torch.diag(rng.uniform(n, low=0.05, high=0.3))


def _incidence(rng, nodes):
    """A ring, with two chords from each node to near ones."""
    tails = torch.arange(nodes).repeat(3)
    hops = torch.cat([torch.ones(nodes), 2 + 6 * rng.uniform(2 * nodes)]).long()
    return eye(nodes)[:, (tails + hops) % nodes] - eye(nodes)[:, tails]


@family(10, 60, 250)
def isotonic(rng, n, batch):
    trend = torch.linspace(0, 2, n)
    return QP(eye(n), -trend - rng.normal(batch, n), differences(n), full(n - 1, 0))


@family(15, 80)
def trend_filter(rng, n, batch):
    bends, spare = differences(n - 1) @ differences(n), eye(n - 2)
    G = torch.cat([torch.cat([bends, -spare], 1), torch.cat([-bends, -spare], 1)])
    p = torch.cat([-rng.normal(batch, n).cumsum(1), full(n - 2, 2).expand(batch, -1)], 1)
    return QP(torch.block_diag(eye(n), 1e-4 * spare), p, G, full(len(G), 0))


@family(10, 60)
def traffic(rng, nodes, batch):
    A, n = _incidence(rng, nodes), 3 * nodes
    b = rng.uniform(batch, n) @ A.T
    return QP(torch.diag(rng.uniform(n, low=0.5)), rng.uniform(batch, n), A=A, b=b, lb=full(n, 0))


@family(8, 30, 120, 300)
def sector_portfolio(rng, n, batch):
    sectors = eye(4).repeat(1, n)[:, :n]
    G, h = torch.cat([sectors, -eye(n)]), torch.cat([full(4, 0.3), full(n, 0)])
    p = -0.1 * rng.normal(batch, n)
    return QP(_covariance(rng, n, batch), p, G, h, full(n, 1)[None], full(1, 1))


@family(10, 50)
def turnover_portfolio(rng, n, batch):
    one, held = eye(n), full(n, 1 / n)
    G, h = (
        torch.cat([torch.cat([one, -one], 1), torch.cat([-one, -one], 1)]),
        torch.cat([held, -held]),
    )
    p = torch.cat([-0.1 * rng.normal(batch, n), full(n, 0.02).expand(batch, -1)], 1)
    A = torch.cat([full(n, 1), full(n, 0)])[None]
    return QP(
        torch.block_diag(_covariance(rng, n), 1e-6 * one), p, G, h, A, full(1, 1), full(2 * n, 0)
    )


@family(12, 40, 150)
def kernel_svm(rng, n, batch):
    points, labels = rng.normal(batch, n, 4), 1 - 2 * (torch.arange(n) % 2).double()
    Q = torch.exp(-torch.cdist(points, points).square() / 4) * labels * labels[:, None]
    return QP(Q, full(n, -1), *box(full(n, 0), full(n, 1)), labels[None], full(1, 0))


@family(4, 12)
def assignment(rng, side, batch):
    n = side * side
    A = torch.cat([eye(side).repeat_interleave(side, 1), eye(side).repeat(1, side)])
    return QP(1e-2 * eye(n), rng.uniform(batch, n), -eye(n), full(n, 0), A, full(2 * side, 1))


@family(5, 16)
def membrane(rng, side, batch):
    line = 2 * eye(side) - eye(side + 1)[1:, :-1] - eye(side + 1)[:-1, 1:]
    Q, n = torch.kron(line, eye(side)) + torch.kron(eye(side), line), side * side
    return QP(Q, rng.uniform(batch, n), lb=-side * rng.uniform(batch, n, low=0.2))


@family(5, 40, 400)
def sparsemax(rng, n, batch):
    return QP(eye(n), -rng.normal(batch, n), -eye(n), full(n, 0), full(n, 1)[None], full(1, 1))


@family(2, 7, 20)
def safety_filter(rng, n, batch):
    limits, h = box(full(n, -2), full(n, 2))
    G = torch.cat([rng.normal(batch, 2 * n, n), limits.expand(batch, -1, -1)], 1)
    return QP(eye(n), -rng.normal(batch, n), G, torch.cat([rng.uniform(2 * n), h]))


@family(10, 40, 100)
def condensed_control(rng, n, batch):
    lag = torch.arange(n)[:, None] - torch.arange(n)
    response = torch.where(lag >= 0, 0.3 * 0.9 ** lag.double(), 0)
    free, (G, h) = rng.normal(batch, 1) * response[:, 0], box(full(n, -1), full(n, 1))
    h = torch.cat([1 - free, 1 + free, h.expand(batch, -1)], 1)
    p = (free - 2 * rng.normal(batch, 1)) @ response
    return QP(response.T @ response + 0.01 * eye(n), p, torch.cat([response, -response, G]), h)


@family(10, 40, 120)
def diet(rng, n, batch):
    G = torch.cat([-rng.uniform(n // 2, n), -eye(n)])
    h = torch.cat([-rng.uniform(n // 2, low=1, high=2), full(n, 0)])
    return QP(1e-4 * eye(n), rng.uniform(batch, n, low=0.5), G, h)


@family(6, 25, 100)
def unmixing(rng, n, batch):
    atoms = rng.uniform(batch, 2 * n, n)
    p = -(rng.uniform(batch, 1, 2 * n) @ atoms).squeeze(1)
    return QP(atoms.mT @ atoms, p, -eye(n), full(n, 0))


@family(10, 50)
def dispatch(rng, n, batch):
    shifts, (G, h) = 0.3 * rng.normal(2 * n, n), box(full(n, 0), full(n, 100))
    flow = shifts @ full(n, 50)
    h = torch.cat([flow + 60, 60 - flow, h])
    Q, p = torch.diag(rng.uniform(n, low=0.01, high=0.1)), rng.uniform(batch, n, low=10, high=50)
    return QP(Q, p, torch.cat([shifts, -shifts, G]), h, full(n, 1)[None], full(1, 50 * n))


@family(4, 20)
def contacts(rng, points, batch):
    n, sides = 3 * points, torch.cat([eye(2), -eye(2)])
    G = torch.block_diag(*[torch.cat([sides, full(4, -0.6)[:, None]], 1)] * points)
    wrench = rng.normal(batch, 6, n)
    p = -(5 * rng.normal(batch, 1, 6) @ wrench).squeeze(1)
    return QP(wrench.mT @ wrench + 1e-3 * eye(n), p, G, full(len(G), 0))


@family(8, 60)
def inventory(rng, periods, batch):
    carry = eye(periods + 1)[:-1, 1:] - eye(periods)
    A, n = torch.cat([eye(periods), carry], 1), 2 * periods
    p, demand = rng.uniform(batch, n, low=1, high=5), rng.uniform(batch, periods, high=100)
    return QP(1e-3 * eye(n), p, *box(full(n, 0), full(n, 120)), A, demand)


@family(30, 200)
def random_sparse(rng, n, batch):
    G, F = (rng.normal(n, n) * (rng.uniform(n, n) < share / n) for share in (6, 3))
    return QP(F @ F.T + 0.1 * eye(n), rng.normal(batch, n), G, rng.uniform(n))


@family(10, 50, 200)
def subspace(rng, n, batch):
    A = rng.normal(n // 3, n)
    b = rng.uniform(batch, n) @ A.T
    return QP(eye(n), rng.normal(batch, n), A=A, b=b, lb=full(n, 0))


@family(10, 40, 120)
def polytope(rng, n, batch):
    return QP(eye(n), rng.normal(batch, n), rng.normal(batch, n, n), rng.uniform(n, high=n**0.5))


@family(6, 15, 40, 1000)
def dense_box(rng, n, batch):
    return QP(_covariance(rng, n, batch), rng.normal(batch, n), lb=full(n, -1), ub=full(n, 1))


@family(5, 20, 60)
def learned_rows(rng, n, batch):
    G, h = rng.normal(batch, 2 * n, n), rng.uniform(2 * n)
    return QP(_covariance(rng, n, batch), rng.normal(batch, n), G, h)


@family(10, 40, 150)
def bold_portfolio(rng, n, batch):
    Q, p = 1e-4 * _covariance(rng, n, batch), -0.1 * rng.normal(batch, n)
    return QP(Q, p, A=full(n, 1)[None], b=full(1, 1), lb=full(n, 0), ub=full(n, 0.2))


@family(10, 30, 80)
def standard_form(rng, n, batch):
    A = rng.normal(batch, n // 2, n)
    return QP(1e-3 * eye(n), rng.uniform(batch, n), A=A, b=A.sum(-1), lb=full(n, 0))


def problems(batches, seed=0):
    """(name, problem) for every family, size and batch size."""
    for name, (make, sizes) in FAMILIES.items():
        for size in sizes:
            for batch in batches:
                yield f"{name} {size}", make(Random(seed), size, batch)
