"""Experiment 2: learn the linear cost p from noisy features."""

import numpy as np
import torch
from torch import Tensor

from lqpbench.qp.problem import QP

_FEATURES = 5
_SAMPLES = 1000
_CORRELATION = 0.5
_SIGNAL_TO_NOISE = 0.1
_START_SPREAD = 0.1


class LearnP:
    """p = w'theta_0 + noise, where the noise has a multiple of Q[j, k] = 0.5^|j - k| as covariance.

    Every step passes the same Q and A with no batch dimension, so a layer can factor them once.
    """

    def __init__(self, n: int, rng: np.random.Generator) -> None:
        features = rng.standard_normal((_SAMPLES, _FEATURES))
        signal = features @ rng.standard_normal((_FEATURES, n))
        noise = np.sqrt(_FEATURES / _SIGNAL_TO_NOISE) * _correlated_noise(rng, n)
        self._features, self._p = torch.from_numpy(features), torch.from_numpy(signal + noise)
        index = np.arange(n)
        self._Q = torch.from_numpy(_CORRELATION ** np.abs(index[:, None] - index))
        self._A, self._b = self._Q.new_ones(1, n), self._Q.new_ones(1)
        self._lb, self._ub = map(torch.from_numpy, _feasible_box(rng, n))
        self.theta = torch.tensor(rng.normal(0, _START_SPREAD, (_FEATURES, n)), requires_grad=True)
        self.samples = torch.arange(_SAMPLES)

    def problem(self, samples: Tensor) -> QP:
        forecast = self._features[samples] @ self.theta
        return QP(self._Q, -forecast, A=self._A, b=self._b, lb=self._lb, ub=self._ub)

    def loss(self, z: Tensor, samples: Tensor) -> Tensor:
        return (z * (self._p[samples] + 0.5 * z @ self._Q)).sum(dim=1).mean()


def _correlated_noise(rng: np.random.Generator, n: int) -> np.ndarray:
    """Rows with covariance Q: a stationary autoregression along the variables."""
    shocks = rng.standard_normal((_SAMPLES, n))
    shocks[:, 1:] *= np.sqrt(1 - _CORRELATION**2)
    for column in range(1, n):
        shocks[:, column] += _CORRELATION * shocks[:, column - 1]
    return shocks


def _feasible_box(rng: np.random.Generator, n: int) -> tuple[np.ndarray, np.ndarray]:
    """With few variables, the upper bounds may fall short of the budget: draw again."""
    while (ub := rng.uniform(0, 1, n)).sum() <= 1:
        pass
    return rng.uniform(-1, 0, n), ub
