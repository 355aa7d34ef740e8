"""Long-only minimum-variance problems on rolling covariances."""

import numpy as np
import torch

from lqpbench.market.history import WEEKS_A_YEAR, History
from lqpbench.qp.errors import InputError
from lqpbench.qp.problem import QP

_WEEKS_AN_ASSET = 2
_SHRINKAGE = 0.1
_SINGULAR = 1e-10


def minimum_variance_batch(history: History, batch: int, n: int | None = None) -> QP:
    """Minimize 0.5 z'Qz with 1'z = 1 and 0 <= z <= 1, on the first `n` assets (default: all).

    Member i has the sample covariance, in weekly units, of the window that ends i weeks before
    the last; members repeat once the windows run out. `describe_windows` gives the window.
    """
    assets = history.returns.shape[1]
    n = assets if n is None else n
    if not 1 <= n <= assets:
        raise InputError(f"{history.source} has {assets} usable assets; ask for 1 to {assets}.")
    returns = history.returns.iloc[:, :n].fillna(0.0).to_numpy()
    window = _window(len(returns), n)
    Q = torch.empty(batch, n, n, dtype=torch.float64)
    for member in range(batch):
        end = len(returns) - member % (len(returns) - window + 1)
        Q.numpy()[member] = _covariance(returns[end - window : end])
    p, lb, ub = Q.new_zeros(batch, n), Q.new_zeros(batch, n), Q.new_ones(batch, n)
    return QP(Q, p, A=Q.new_ones(batch, 1, n), b=Q.new_ones(batch, 1), lb=lb, ub=ub)


def describe_windows(history: History, n: int | None = None) -> str:
    """The covariance window for `n` assets, in words."""
    n = n or history.returns.shape[1]
    window = _window(len(history.returns), n)
    words = f"covariances over rolling windows of {window} weeks"
    if window < _WEEKS_AN_ASSET * n:
        return f"{words}, shrunk {_SHRINKAGE:.0%} towards their mean variance"
    return words


def _window(weeks: int, n: int) -> int:
    """Two weeks an asset and at least a year, but no more than half of the history."""
    return min(max(_WEEKS_AN_ASSET * n, WEEKS_A_YEAR), weeks // 2)


def _covariance(returns: np.ndarray) -> np.ndarray:
    """The sample covariance, shrunk where the window is too short or leaves it singular."""
    weeks, n = returns.shape
    centred = returns - returns.mean(axis=0)
    sample = centred.T @ centred / (weeks - 1)
    target = np.eye(n) * sample.trace() / n
    if weeks >= _WEEKS_AN_ASSET * n and _is_definite(sample - _SINGULAR * target):
        return sample
    return (1 - _SHRINKAGE) * sample + _SHRINKAGE * target


def _is_definite(matrix: np.ndarray) -> bool:
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return True
