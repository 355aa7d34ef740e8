"""Repeats a failed check of a QP layer, and exits with status 1 for as long as it fails.

Usage: python THIS_FILE [LAYER], where LAYER is a registered name or module:callable.
"""

# Seen: the gradient of Q[0, 0, 1] is -0.01155551 and should be -7.123961e-36

import sys
from math import inf  # noqa: F401

import torch

from lqpbench.verify import QP, reproduce


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


LAYER = 'proxsuite'
qp = QP(
    Q=tensor([[[1.3, -0.3], [-0.3, 1.0]]]),
    p=tensor([[-2.9, 1.3]]),
    G=tensor([[[0.33, -0.38], [-0.09, -0.52], [0.47, -0.03], [0.21, 0.16], [-0.01, -0.97],
          [0.61, -0.48]]]),
    h=tensor([[1.9, 1.4, 1.3, 1.0, 0.6, 1.5]]),
    A=tensor([[[0.9, -0.05]]]),
    b=tensor([[1.4]]),
)
# The loss is (cotangent * z).sum().
cotangent = torch.tensor([[-1.41, -1.35]], dtype=torch.float64)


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
