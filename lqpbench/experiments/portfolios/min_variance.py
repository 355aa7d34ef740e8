"""Experiment 4: learn the factor loadings, which make the Q of the minimum-variance problem."""

import numpy as np
import torch
from torch import Tensor

from lqpbench.experiments.portfolios.market import Market
from lqpbench.experiments.portfolios.regression import fit_factor_model
from lqpbench.market.history import WEEKS_A_YEAR
from lqpbench.qp.problem import QP

_REALISED_WEEKS = 4


class MinVariance:
    """Minimize 0.5 z'Qz with 1'z = 1 and 0 <= z <= 1, where Q = theta' W theta + F.

    W is the week's GARCH forecast, F holds the OLS residual variances, and theta starts as the OLS
    loadings. Returns and factors are in units of their training volatility.
    """

    def __init__(self, market: Market) -> None:
        training = slice(market.training)
        returns = market.returns[training] / np.sqrt(market.returns[training].var(axis=0).mean())
        scale = market.factors[training].std(axis=0)
        loadings, residual_variances = fit_factor_model(market.factors[training] / scale, returns)
        self._W = torch.from_numpy(market.covariances / np.outer(scale, scale))
        self._F = torch.from_numpy(residual_variances)
        # (weeks, n, horizon): the returns from each training week on.
        self._ahead = torch.from_numpy(market.returns[training]).unfold(0, _REALISED_WEEKS, 1)
        self.theta = torch.tensor(loadings, requires_grad=True)
        self.samples = torch.arange(1, len(self._ahead))

    def problem(self, samples: Tensor) -> QP:
        Q = (self.theta.T @ self._W[samples]) @ self.theta
        # F is constant, so adding it behind autograd's back saves two copies of the batch.
        Q.detach().diagonal(dim1=1, dim2=2).add_(self._F)
        ones = Q.new_ones(len(samples), len(self._F))
        p, lb, ub = torch.zeros_like(ones), torch.zeros_like(self._F), torch.ones_like(self._F)
        return QP(Q, p, A=ones[:, None, :], b=Q.new_ones(len(samples), 1), lb=lb, ub=ub)

    def loss(self, z: Tensor, samples: Tensor) -> Tensor:
        """The realised variance z'(mean of rr')z, annualised, without forming that matrix."""
        return (z[:, None, :] @ self._ahead[samples]).square().mean() * WEEKS_A_YEAR
