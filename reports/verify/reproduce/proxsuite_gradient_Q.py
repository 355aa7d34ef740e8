"""Repeats a failed check of a QP layer, and exits with status 1 for as long as it fails.

Usage: python THIS_FILE [LAYER], where LAYER is a registered name or module:callable.
"""

# Seen: the gradient of Q[0, 0, 0] is -0.025404 and should be 0

import sys
from math import inf  # noqa: F401

import torch

from lqpbench.verify import QP, reproduce


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


LAYER = 'proxsuite'
qp = QP(
    Q=tensor([[[1.2881, 0.0776], [0.0776, 1.0957]]]),
    p=tensor([[-2.86, -1.3348]]),
    G=tensor([[[-0.51634, 0.14388], [0.03033, -0.96168], [0.05263, 0.60064],
          [-0.51054, -0.38004], [0.08624, 0.22503], [-0.11067, -0.70618]]]),
    h=tensor([[0.273, 0.2241, 1.4935, -0.4761, 1.0555, 0.2075]]),
    ub=tensor([[2.0318, 1.0373]]),
)
# The loss is (cotangent * z).sum().
cotangent = torch.tensor([[-1.41, -0.95]], dtype=torch.float64)


def check(layer):
    return reproduce(
        layer,
        qp,
        cotangent,
        examination='answers',
        check='gradient',
        input='Q',
        tolerance=0.0002,
        tol=1e-10,
        timeout=60.0,
    )


if __name__ == "__main__":
    layer = sys.argv[1] if len(sys.argv) > 1 else LAYER
    if layer is None:
        print("The layer has no importable name: pass module:callable.", file=sys.stderr)
        sys.exit(2)
    finding = check(layer)
    print(finding.verdict.upper(), finding)
    sys.exit(finding.verdict != "pass")
