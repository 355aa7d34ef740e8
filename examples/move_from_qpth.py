"""Move from qpth in two steps: change the import, then state bounds as bounds."""

import torch

from lqpbench import QPLayer
from lqpbench.compat import QPFunction  # was: from qpth.qp import QPFunction

torch.manual_seed(0)
batch, n = 8, 10
root = torch.randn(batch, n, n, dtype=torch.float64)
Q = root @ root.mT + torch.eye(n)
p = torch.randn(batch, n, dtype=torch.float64, requires_grad=True)
A, b = Q.new_ones(1, n), Q.new_ones(1)

# Step 1. qpth's call works as it is, with 0 <= z <= 1 written as rows of G.
# An input without a batch dimension gets the sum of the batch's gradients, where qpth gives their
# mean. docs/switching.md lists the other differences.
G = torch.cat([-torch.eye(n), torch.eye(n)]).double()
h = torch.cat([torch.zeros(n), torch.ones(n)]).double()
z_rows = QPFunction(verbose=-1)(Q, p, G, h, A, b)

# Step 2. Bounds are faster than the rows that they replace.
z_bounds = QPLayer()(Q, p, A=A, b=b, lb=0, ub=1)

(by_rows,), (by_bounds,) = (torch.autograd.grad(z.square().sum(), p) for z in (z_rows, z_bounds))
print(f"solutions differ by {(z_rows - z_bounds).abs().max().item():.1e}")
print(f"gradients differ by {(by_rows - by_bounds).abs().max().item():.1e}")
