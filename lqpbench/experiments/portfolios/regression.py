"""Least squares with an intercept, and the factor model that it gives."""

from typing import NamedTuple

import numpy as np

# An asset that the factors explain in full would make the covariance singular.
_LEAST_RESIDUAL_SHARE = 1e-4


class FactorModel(NamedTuple):
    """The covariance of returns is loadings' W loadings + diag(residual_variances)."""

    loadings: np.ndarray
    residual_variances: np.ndarray


def with_intercept(features: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(features)), features])


def least_squares(features: np.ndarray, targets: np.ndarray) -> np.ndarray:
    return np.linalg.lstsq(features, targets)[0]


def fit_factor_model(factors: np.ndarray, returns: np.ndarray) -> FactorModel:
    """Regress each week's returns (weeks, n) on the same week's factors (weeks, k)."""
    features = with_intercept(factors)
    coefficients = least_squares(features, returns)
    residual = (returns - features @ coefficients).var(axis=0)
    floor = _LEAST_RESIDUAL_SHARE * returns.var(axis=0).mean()
    return FactorModel(coefficients[1:], np.maximum(residual, floor))


def explained_share(factors: np.ndarray, series: np.ndarray) -> float:
    """The adjusted R squared, which many factors cannot inflate."""
    weeks, count = factors.shape
    if weeks <= 2 * count or not series.var():
        return 0.0
    residual = fit_factor_model(factors, series[:, None]).residual_variances[0]
    return float(1 - residual / series.var() * (weeks - 1) / (weeks - 1 - count))
