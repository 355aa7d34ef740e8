"""Move from cvxpylayers by changing the import. This learns how much to smooth noisy steps."""

import cvxpy as cp
import torch

from lqpbench.compat import CvxpyLayer  # was: from cvxpylayers.torch import CvxpyLayer

x, y, weight = cp.Variable(50), cp.Parameter(50), cp.Parameter(nonneg=True)
problem = cp.Problem(cp.Minimize(cp.sum_squares(x - y) + weight * cp.tv(x)))
layer = CvxpyLayer(problem, parameters=[y, weight], variables=[x])

torch.manual_seed(0)
clean = torch.randn(32, 5).repeat_interleave(10, dim=1)
noisy = clean + 0.3 * torch.randn_like(clean)
log_weight = torch.tensor(-3.0, requires_grad=True)
optimizer = torch.optim.Adam([log_weight], lr=0.2)

for step in range(31):
    (smooth,) = layer(noisy, log_weight.exp())
    loss = (smooth - clean).square().mean()
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    if step % 30 == 0:
        print(f"error at step {step}: {loss.item():.4f}")
