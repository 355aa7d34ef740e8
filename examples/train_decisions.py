"""Learn to pick the 3 best of 10 items from features, through a linear program."""

import torch

from lqpbench import Diagonal, QPLayer

torch.manual_seed(0)
features = torch.randn(1000, 4)
values = (features @ torch.randn(4, 10) / 2).exp()
Q, A, b = Diagonal(torch.zeros(10)), torch.ones(1, 10), torch.tensor([3.0])


def value_of_picks(layer, model, samples):
    z = layer(Q, -model(features[samples]), A=A, b=b, lb=0, ub=1)
    return (values[samples] * z).sum(-1).mean()


for name, layer in {"exact gradients": QPLayer(), "smoothing": QPLayer(smoothing=0.1)}.items():
    model = torch.nn.Linear(4, 10)
    optimiser = torch.optim.Adam(model.parameters(), lr=0.1)
    for _ in range(100):
        optimiser.zero_grad()
        (-value_of_picks(layer, model, torch.randint(800, (32,)))).backward()
        optimiser.step()

    # Decide exactly, on samples that training has not seen.
    with torch.no_grad():
        best = values[800:].topk(3).values.sum(-1).mean()
        share = value_of_picks(QPLayer(), model, slice(800, None)) / best
    print(f"share of the best value, trained with {name}: {share:.3f}")
