"""Layers with a narrow purpose. `right` and `buggy` project onto the simplex."""

import torch


def sparsemax(x):
    s, _ = x.sort(-1, descending=True)
    k = torch.arange(1, x.shape[-1] + 1, dtype=x.dtype)
    c = s.cumsum(-1) - 1
    size = (s * k > c).sum(-1, keepdim=True)
    return (x - c.gather(-1, size - 1) / size).clamp(min=0)


def right(Q, p, A, b, lb):
    return sparsemax(-p)


def buggy(Q, p, A, b, lb):  # backward forgets to subtract the mean over the support
    z = sparsemax(-p)
    return z.detach() + (p.detach() - p) * (z > 0)


right.capabilities = buggy.capabilities = {"gradients": ("p",)}


def box(Q, p, lb, ub, steps=300):  # unrolled projected gradient; solutions and gradients are right
    L = torch.linalg.matrix_norm(Q, 2).detach()[..., None]
    z = torch.zeros_like(p)
    for _ in range(steps):
        z = z - ((Q @ z.unsqueeze(-1)).squeeze(-1) + p) / L
        z = z if lb is None else torch.maximum(z, lb)
        z = z if ub is None else torch.minimum(z, ub)
    return z


def float32_only(Q, p):
    S = ((Q + Q.mT) / 2) @ torch.eye(Q.shape[-1])
    return torch.linalg.solve(S, -p.unsqueeze(-1)).squeeze(-1)
