"""Experiment 3: learn the return forecast, which is the row A of the max-Sharpe problem."""

import numpy as np
import torch
from torch import Tensor

from lqpbench.experiments.portfolios.market import Market
from lqpbench.experiments.portfolios.regression import (
    fit_factor_model,
    least_squares,
    with_intercept,
)
from lqpbench.market.history import WEEKS_A_YEAR
from lqpbench.qp.problem import QP


class MaxSharpe:
    """Minimize 0.5 z'Qz with forecast'z = 1 and z >= 0; the portfolio is z over its sum.

    The forecast is linear in an intercept and last week's factors, and starts as the OLS fit.
    Q is the factor model's covariance over the training weeks. Returns are in units of their
    training volatility, so that a tolerance means the same on any market.
    """

    def __init__(self, market: Market) -> None:
        training = slice(market.training)
        returns = market.returns / np.sqrt(market.returns[training].var(axis=0).mean())
        known = market.factors[training]
        factors = (market.factors - known.mean(axis=0)) / known.std(axis=0)
        loadings, residual_variances = fit_factor_model(factors[training], returns[training])
        W = np.atleast_2d(np.cov(factors[training].T))
        self._Q = torch.from_numpy(loadings.T @ W @ loadings + np.diag(residual_variances))
        features = with_intercept(np.vstack([np.zeros_like(factors[0]), factors[:-1]]))
        self._features, self._returns = torch.from_numpy(features), torch.from_numpy(returns)
        ols = least_squares(features[1 : market.training], returns[1 : market.training])
        self.theta = torch.tensor(ols, requires_grad=True)
        self.samples = torch.arange(1, market.training)

    def problem(self, samples: Tensor) -> QP:
        """With no positive forecast the problem is infeasible: hold minimum variance that week."""
        forecast = self._forecast(samples)
        best = forecast.detach().amax(dim=1, keepdim=True)
        # The portfolio does not depend on the forecast's scale, and this one keeps z near 1.
        row = torch.where(best > 0, forecast / best.where(best > 0, 1.0), 1.0)
        p, b = torch.zeros_like(row), torch.ones_like(best)
        return QP(self._Q, p, A=row[:, None, :], b=b, lb=torch.zeros_like(self._Q[0]))

    def loss(self, z: Tensor, samples: Tensor) -> Tensor:
        """Minus the realised Sharpe ratio, annualised."""
        risk = (z @ self._Q * z).sum(dim=1).sqrt()
        return -((self._returns[samples] * z).sum(dim=1) / risk).mean() * WEEKS_A_YEAR**0.5

    def count_without_positive_forecast(self, samples: Tensor) -> int:
        return int((self._forecast(samples).amax(dim=1) <= 0).sum())

    def _forecast(self, samples: Tensor) -> Tensor:
        return self._features[samples] @ self.theta
