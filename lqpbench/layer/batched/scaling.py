"""The natural unit of each variable and row, whatever units the caller chose."""

import torch
from torch import Tensor

from lqpbench.layer.batched.algebra import largest, times
from lqpbench.layer.engines import tuning


def equilibrate(roots: Tensor, C: Tensor, p: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """Ruiz's iteration on the roots of Q's diagonal and on C, starting from the caller's units
    unless those are wild."""
    entries = C.abs()
    columns = roots.new_ones(max(len(roots), len(C)), roots.shape[-1])
    if (wild := _has_wild_units(roots, entries)).any():
        columns = torch.where(wild, _centre_columns(roots, C, p, lower, upper), columns)
    for _ in range(tuning.EQUILIBRATION_PASSES):
        sizes = (roots * columns) ** 2
        sizes = sizes / (largest(sizes) + tuning.TINY)
        if C.shape[-2]:
            scaled = entries * columns.unsqueeze(-2)
            sizes = sizes.maximum((scaled / (largest(scaled) + tuning.TINY)).amax(dim=-2))
        columns = torch.where(sizes > 0, columns * sizes.rsqrt(), columns)
    lengths = times(columns**2, (C**2).mT).sqrt()
    return torch.cat([columns, torch.where(lengths > 0, lengths, 1)], dim=-1)


def _has_wild_units(roots: Tensor, entries: Tensor) -> Tensor:
    def excess(rows: Tensor) -> Tensor:
        small = (rows > 0) & (rows < tuning.WILD_RATIO * largest(rows))
        return small.sum((-2, -1)) - tuning.WILD_SHARE * (rows > 0).sum((-2, -1))

    of_roots = excess(roots.unsqueeze(-2))
    return ((of_roots > 0) | (of_roots + excess(entries) > 0)).unsqueeze(-1)


def _centre_columns(roots: Tensor, C: Tensor, p: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """Bring the typical entry of each row and column near 1.

    The entries' logarithms form a table with a last column for the limits, and three last rows for
    Q's diagonal, p and the bounds. A change of units only adds constants to its rows and columns.
    """
    count, n = p.shape
    bounds = torch.stack([lower[:, :n], upper[:, :n]]).abs()
    bounds = torch.where(bounds > 0, bounds, torch.inf).amin(dim=0)
    last = torch.stack([roots.expand_as(p), p, 1 / bounds], dim=-2)
    limits = torch.cat([upper[:, n:], p.new_zeros(count, 3)], dim=-1).unsqueeze(-1)
    table = torch.cat([torch.cat([C.expand(count, -1, -1), last], -2), limits], -1).abs().log()
    present, table = table.isfinite(), table.nan_to_num(0, 0, 0)
    across = torch.zeros_like(table[:, :1])
    for done in range(tuning.CENTRING_PASSES):
        for dim in (-1, -2):
            weights = present.double()
            if done >= tuning.PLAIN_PASSES:
                weights /= table.abs().clamp(min=tuning.OUTLIER)
            shift = (weights * table).sum(dim, True) / (weights.sum(dim, True) + tuning.TINY)
            table -= shift
        across -= shift
    return (across[:, 0, :n] - across[:, 0, n:]).exp()
