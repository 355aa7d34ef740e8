"""Repeats a failed check of a QP layer, and exits with status 1 for as long as it fails.

Usage: python THIS_FILE [LAYER], where LAYER is a registered name or module:callable.
"""

# Seen: member 1 has no solution, but with no warning it gets a gradient, and a z that violates a
# constraint by 0.52 of its size

import sys
from math import inf  # noqa: F401

import torch

from lqpbench.verify import QP, reproduce


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


LAYER = 'qpax'
qp = QP(
    Q=tensor([[[1.4]], [[1.2]]]),
    p=tensor([[0.5], [-2.2]]),
    G=tensor([[[0.09]], [[-0.92]]]),
    h=tensor([[0.9], [-3.2]]),
    ub=tensor([[-0.3], [1.1]]),
)
# The loss is (cotangent * z).sum().
cotangent = torch.tensor([[-0.3], [0.3]], dtype=torch.float64)


def check(layer):
    return reproduce(
        layer,
        qp,
        cotangent,
        examination='infeasible',
        check='infeasible',
        input='',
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
