"""Train a return forecast through the long-only portfolio that it leads to, on made-up data."""

import torch

from lqpbench import QPLayer

torch.manual_seed(0)
weeks, assets, signals, training, risk_aversion = 600, 20, 4, 400, 50.0

# Each week's signals are known before its returns.
features = torch.randn(weeks, signals, dtype=torch.float64)
effects = 0.003 * torch.randn(signals, assets, dtype=torch.float64)
returns = features @ effects + 0.02 * torch.randn(weeks, assets, dtype=torch.float64)

Q = risk_aversion * returns[:training].T.cov()
A, b = Q.new_ones(1, assets), Q.new_ones(1)
forecast = torch.nn.Linear(signals, assets, bias=False, dtype=torch.float64)
torch.nn.init.zeros_(forecast.weight)
layer = QPLayer()


def utility(rows):
    """Form the weeks' portfolios, and score them on what then happened."""
    z = layer(Q, -forecast(features[rows]), A=A, b=b, lb=0, ub=1)
    return (z * (returns[rows] - 0.5 * z @ Q)).sum(dim=1).mean()


test = torch.arange(training, weeks)
print(f"test utility before training: {utility(test).item():.5f}")
optimizer = torch.optim.Adam(forecast.parameters(), lr=1e-4)
for _ in range(100):
    optimizer.zero_grad()
    (-utility(torch.randint(training, (32,)))).backward()
    optimizer.step()
print(f"test utility after training: {utility(test).item():.5f}")
