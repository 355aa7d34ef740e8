"""QP layer calls of public projects, rebuilt from their mathematics on synthetic data.

`WORKLOADS[name](seed, batch)` gives the tensors as that project passes them: bounds as rows of G,
`expand`ed shared blocks, empty tensors for absent blocks, and its dtype. Projects that use
cvxpylayers or quadprog are given in the form natural for `QPLayer`.
"""

from lqpbench.problems.workloads import control, decisions, heads, optnet, portfolios, scheduling
from lqpbench.problems.workloads.parts import WorkloadGenerator

WORKLOADS = {
    name: generator
    for field in (optnet, heads, scheduling, control, portfolios, decisions)
    for name, generator in vars(field).items()
    if isinstance(generator, WorkloadGenerator)
}
