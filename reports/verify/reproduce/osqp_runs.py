"""Repeats a failed check of a QP layer, and exits with status 1 for as long as it fails.

Usage: python THIS_FILE [LAYER], where LAYER is a registered name or module:callable.
"""

# Seen: the backward pass raised RuntimeError: The expanded size of the tensor (1) must match the
# existing size (0) at non-singleton dimension 0. Target sizes: [1]. Tensor sizes: [0] (torch.py,
# line 279)

import sys
from math import inf  # noqa: F401

import torch

from lqpbench.verify import QP, reproduce


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


LAYER = 'osqp'
qp = QP(
    Q=tensor([[[1.2]]]),
    p=tensor([[0.044]]),
)
# The loss is (cotangent * z).sum().
cotangent = torch.tensor([[1.41]], dtype=torch.float64)


def check(layer):
    return reproduce(
        layer,
        qp,
        cotangent,
        examination='linearity',
        check='runs',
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
