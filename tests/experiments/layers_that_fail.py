import os

import torch

from lqpbench import QPLayer


def crashing(Q, p, A, b, lb, ub):
    os._exit(3)


def not_a_number(Q, p, A, b, lb, ub):
    return QPLayer()(Q, p, A=A, b=b, lb=lb, ub=ub) * torch.nan


def unconstrained(Q, p):
    return torch.linalg.solve(Q, -p)
